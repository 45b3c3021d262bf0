# given if the data carries a split, sample for SAMPLE, soc for MSTAR, all where labels are few, else random.
name: auto
