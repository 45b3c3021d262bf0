# @package _global_
# Chen et al.'s A-ConvNet: the usual CNN, as a baseline.
trainer:
  max_epochs: 60
  min_steps: 600
  batch_size: 32
  learning_rate: 0.001
  weight_decay: 0.05
  validation_fraction: 0.0

steps:
  crop: {_target_: sartorch.preprocess.CenterCrop, size: 104}  # so that training sees shifts of up to 8 pixels
  power: {_target_: sartorch.preprocess.Power, exponent: 0.5}
  classifier: {_target_: sartorch.classify.AConvNet, trainer: "${trainer}", seed: "${seed}"}
