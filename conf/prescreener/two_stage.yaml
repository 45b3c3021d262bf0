experiment: two_stage
