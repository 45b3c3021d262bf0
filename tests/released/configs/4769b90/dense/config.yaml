name: dense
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
    per_class: 120
    scenes: 2
    shapes: ships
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
  batch_size: 2
  learning_rate: 0.01
  weight_decay: 0.03
  validation_fraction: 0.0
  patience: 30
  devices: 1
  checkpoints: null
  optimizer: muon
  precision: auto
detector:
  _target_: sartorch.detect.DenseDetector
  trainer:
    _target_: sartorch.classify.Trainer
    max_epochs: 1
    min_steps: 0
    batch_size: 2
    learning_rate: 0.01
    weight_decay: 0.03
    validation_fraction: 0.0
    patience: 30
    devices: 1
    checkpoints: null
    optimizer: muon
    precision: auto
  widths:
  - 8
  - 8
  - 8
  - 8
  start: null
  validation_fraction: 0.06
  min_threshold: 0.0
  seed: 0
