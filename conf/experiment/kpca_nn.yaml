# @package _global_
# Enderli: kernel PCA with a tanh kernel, then the nearest neighbour.
defaults:
  - override /protocol: sectors

steps:
  crop: {_target_: sartorch.preprocess.CenterCrop, size: 96}
  cfar: {_target_: sartorch.preprocess.SuppressClutter, pfa: 0.1}
  rotate: {_target_: sartorch.preprocess.Upright, fold: false}
  box: {_target_: sartorch.preprocess.CenterCrop, size: [36, 24]}
  power: {_target_: sartorch.preprocess.Power, exponent: 0.5}
  norm: {_target_: sartorch.preprocess.UnitNorm}
  kpca:
    _target_: sartorch.features.KernelPCA
    kernel: {_target_: sartorch.features.Tanh, kappa: 2.2}
    n_components: null
    energy: 0.75
  classifier: {_target_: sartorch.classify.NearestNeighbors, n_neighbors: 1}
