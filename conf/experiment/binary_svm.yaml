# @package _global_
# Ohno's baseline: an SVM on the same binary chips.
defaults:
  - override /protocol: few_aspects

steps:
  crop: {_target_: sartorch.preprocess.CenterCrop, size: 64}
  binarize: {_target_: sartorch.preprocess.Otsu, sigma: 1.5, factor: 1.0}
  align: {_target_: sartorch.preprocess.Align, max_shift: 1}  # raise it for chips that are not centred
  classifier: {_target_: sartorch.classify.SVM, C: null, gamma: null}
