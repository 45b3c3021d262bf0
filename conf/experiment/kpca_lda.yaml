# @package _global_
# Enderli: kernel PCA with a Volterra kernel, then LDA.
defaults:
  - override /protocol: sectors

steps:
  crop: {_target_: sartorch.preprocess.CenterCrop, size: 96}
  cfar: {_target_: sartorch.preprocess.SuppressClutter, pfa: 0.1}
  rotate: {_target_: sartorch.preprocess.Upright, fold: false}
  box: {_target_: sartorch.preprocess.CenterCrop, size: [36, 24]}
  power: {_target_: sartorch.preprocess.Power, exponent: 0.5}
  smooth: {_target_: sartorch.preprocess.GaussianSmooth, sigma: 0.7}
  norm: {_target_: sartorch.preprocess.UnitNorm}
  kpca:
    _target_: sartorch.features.KernelPCA
    kernel: {_target_: sartorch.features.Volterra, degree: 5}
    n_components: null
    energy: 0.95
  classifier: {_target_: sartorch.classify.LDA, shrinkage: 0.0}
