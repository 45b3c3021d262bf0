name: som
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
  max_epochs: 100
  min_steps: 0
  batch_size: 128
  learning_rate: 0.01
  weight_decay: 0.01
  validation_fraction: 0.1
  patience: 30
  devices: 1
  checkpoints: null
  optimizer: adamw
  precision: full
steps:
  crop:
    _target_: sartorch.preprocess.CenterCrop
    size: 32
  binarize:
    _target_: sartorch.preprocess.Otsu
    sigma: 1.5
    factor: 1.0
  align:
    _target_: sartorch.preprocess.Align
    max_shift: 1
  classifier:
    _target_: sartorch.classify.SOMClassifier
    constrained: true
    radius:
    - 0.1
    - 0.5
    som:
      _target_: sartorch.features.SOM
      grid: 15
      epochs: 50
      sigma: null
      learning_rate:
      - 1.0
      - 0.5
      torus: true
      squared: true
      seed: 0
