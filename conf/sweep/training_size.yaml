# @package _global_
# Murthy's figure 6: the share of the chips that is trained on, for each reduction.
defaults:
  - override /experiment: best_mlp

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      reduce: none, pca, 2dpca, a2dpca, two_stage
      protocol.fraction: 0.05, 0.075, 0.1, 0.125, 0.15
