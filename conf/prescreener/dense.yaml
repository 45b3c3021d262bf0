experiment: dense
