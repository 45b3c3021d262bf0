# @package _global_
# Eryildirim and Cetin: a median filter, the cepstrum on a non-uniform grid, and an SVM.
defaults:
  - override /protocol: target_clutter

data:
  reject_clutter: true

steps:
  crop: {_target_: sartorch.preprocess.CenterCrop, size: 128}
  median: {_target_: sartorch.preprocess.MedianFilter, size: 3}
  taper: {_target_: sartorch.preprocess.Taper}
  cepstrum:
    _target_: sartorch.features.GridCepstrum
    cells: 16
    window: 6
    growth: 3.0
    decay: 1.0
    average: magnitude
    origin: true
  standardize: {_target_: sartorch.features.Standardize}
  classifier: {_target_: sartorch.classify.SVM, C: null, gamma: null}
