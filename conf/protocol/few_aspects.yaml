# Ohno's: train on 0 and ±20 degrees around an aspect, test on the other chips within ±30.
name: few_aspects
aspects: null  # one repeat each; null takes the data's own sector, or else 45, 135, 225 and 315
snr: null  # add receiver noise to the test chips, this many dB under the target
