experiment: detector
