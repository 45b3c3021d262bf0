experiment: som
