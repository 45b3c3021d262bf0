# @package _global_
# Enderli's figure 2a: the degree of the Volterra kernel.
defaults:
  - override /experiment: kpca_lda

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      steps.kpca.kernel.degree: range(1, 16)
