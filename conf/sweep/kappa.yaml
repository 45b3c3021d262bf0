# @package _global_
# Enderli's figure 2b: the tanh kernel's kappa.
defaults:
  - override /experiment: kpca_nn

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      steps.kpca.kernel.kappa: 0.1, 0.5, 1, 1.5, 2, 2.2, 2.5, 3, 4, 5, 6, 7
