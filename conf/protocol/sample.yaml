# SAMPLE: train on its synthetic chips, test on the measured ones at 17 degrees.
name: sample
