# @package _global_
# The whole system: a prescreener finds, a discriminator rejects clutter, and a classifier names.
# Each stage is an experiment, and has that experiment's keys: classifier.steps.kpca.energy=0.9.
defaults:
  - override /protocol: given
  - override /prescreener: detector
  - override /discriminator: recognizer
  - override /classifier: recognizer

data:
  simulate:
    scenes: 12

cascade:
  _target_: sartorch.Cascade
  chip_size: null  # pixels a side; null follows the training boxes
  folds: 3  # the prescreener is trained so many more times, to show the discriminator what it passes in new scenes
  max_candidates: 3000  # that the discriminator is trained on
  seed: ${seed}

# A value here holds for every stage. A null leaves each its own.
trainer:
  max_epochs: null
  min_steps: null
  batch_size: null
  learning_rate: null
  weight_decay: null
  validation_fraction: null
  patience: null
  optimizer: null
  precision: null
