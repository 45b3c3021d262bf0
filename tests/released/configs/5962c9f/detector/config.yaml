name: detector
device: auto
seed: 0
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
  cache: null
  simulate:
    per_class: 120
    scenes: 2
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
  min_steps: 10
  batch_size: 128
  learning_rate: 0.004
  weight_decay: 0.1
  validation_fraction: 0.0
  patience: 30
  devices: 1
  checkpoints: null
detector:
  _target_: sartorch.detect.MultiscaleDetector
  chip_size: 32
  heights:
  - 0.25
  - 0.6
  contrast: 1.3
  coarse_recall: 0.99
  max_clutter: 300
  validation_fraction: 0.1
  seed: 0
  classifier:
    _target_: sartorch.Pipeline
    _args_:
    - _target_: sartorch.preprocess.Power
      exponent: 0.5
    - _target_: sartorch.classify.ConvNet
      trainer:
        _target_: sartorch.classify.Trainer
        max_epochs: 1
        min_steps: 10
        batch_size: 128
        learning_rate: 0.004
        weight_decay: 0.1
        validation_fraction: 0.0
        patience: 30
        devices: 1
        checkpoints: null
      seed: 0
