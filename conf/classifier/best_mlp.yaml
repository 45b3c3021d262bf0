experiment: best_mlp
