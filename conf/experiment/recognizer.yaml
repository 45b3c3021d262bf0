# @package _global_
# The recommended chip classifier. It needs no azimuth.
steps:
  crop: {_target_: sartorch.preprocess.CenterCrop, size: 64}
  power: {_target_: sartorch.preprocess.Power, exponent: 0.5}
  smooth: {_target_: sartorch.preprocess.GaussianSmooth, sigma: 1.0}
  centre: {_target_: sartorch.preprocess.RemoveMean}
  norm: {_target_: sartorch.preprocess.UnitNorm}
  kpca:
    _target_: sartorch.features.KernelPCA
    kernel: {_target_: sartorch.features.Volterra, degree: 5}
    energy: 0.95
  classifier: {_target_: sartorch.classify.LDA}
