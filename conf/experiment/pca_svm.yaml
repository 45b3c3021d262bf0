# @package _global_
# Eryildirim and Cetin's baseline: a median filter, PCA, and an SVM.
defaults:
  - override /protocol: target_clutter

data:
  reject_clutter: true

steps:
  crop: {_target_: sartorch.preprocess.CenterCrop, size: 128}
  median: {_target_: sartorch.preprocess.MedianFilter, size: 3}
  norm: {_target_: sartorch.preprocess.UnitNorm}
  pca: {_target_: sartorch.features.PCA, n_components: 36, energy: null}
  classifier: {_target_: sartorch.classify.SVM, C: null, gamma: null}
