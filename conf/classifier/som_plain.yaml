experiment: som_plain
