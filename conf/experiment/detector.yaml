# @package _global_
# Finds blobs at several scales, and classifies each.
defaults:
  - override /protocol: given

trainer:
  max_epochs: 24
  min_steps: 1200
  learning_rate: 0.004
  weight_decay: 0.1
  validation_fraction: 0.0  # whole scenes are held out instead

# A cascade trains its prescreener once more for each fold, and a discriminator follows it, so there it trains briefly.
as_stage:
  trainer: {max_epochs: 2, min_steps: 200, batch_size: 64, optimizer: muon, learning_rate: 0.02}

detector:
  _target_: sartorch.detect.MultiscaleDetector
  chip_size: 32
  heights: [0.25, 0.6]
  contrast: 1.3
  coarse_recall: 0.99
  max_clutter: 30000
  validation_fraction: 0.1
  seed: ${seed}
  classifier:
    _target_: sartorch.Pipeline
    _args_:
      - {_target_: sartorch.preprocess.Power, exponent: 0.5}
      - {_target_: sartorch.classify.ConvNet, trainer: "${trainer}", seed: "${seed}"}
