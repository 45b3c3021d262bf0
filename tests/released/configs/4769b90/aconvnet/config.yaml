name: aconvnet
device: auto
seed: 0
deterministic: false
pfa: null
reject_rate: null
estimate_azimuth: true
validate: false
stress: 0
data:
  root: null
  clutter: null
  reject_clutter: false
  band: null
  scale: auto
  encoding: null
  strict: false
  cache: null
  simulate:
    per_class: 2
    scenes: 8
    shapes: auto
protocol:
  name: given
reduce:
  _target_: sartorch.features.TwoStagePCA
  n_components: null
  energy: 0.95
trainer:
  _target_: sartorch.classify.Trainer
  max_epochs: 1
  min_steps: 0
  batch_size: 32
  learning_rate: 0.001
  weight_decay: 0.05
  validation_fraction: 0.0
  patience: 30
  devices: 1
  checkpoints: null
  optimizer: adamw
  precision: full
steps:
  crop:
    _target_: sartorch.preprocess.CenterCrop
    size: 104
  power:
    _target_: sartorch.preprocess.Power
    exponent: 0.5
  classifier:
    _target_: sartorch.classify.AConvNet
    trainer:
      _target_: sartorch.classify.Trainer
      max_epochs: 1
      min_steps: 0
      batch_size: 32
      learning_rate: 0.001
      weight_decay: 0.05
      validation_fraction: 0.0
      patience: 30
      devices: 1
      checkpoints: null
      optimizer: adamw
      precision: full
    seed: 0
