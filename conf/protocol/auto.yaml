# given if the data carries a split, sample for SAMPLE, soc for MSTAR, else random.
name: auto
