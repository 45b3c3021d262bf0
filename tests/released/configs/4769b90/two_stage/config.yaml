name: two_stage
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
detector:
  _target_: sartorch.detect.TwoStageDetector
  despeckle:
    _target_: sartorch.preprocess.LeeFilter
    size: 3
    looks: 1.0
  cfar:
    _target_: sartorch.detect.FixedCFAR
    pfa: 0.01
  cluster:
    _target_: sartorch.detect.DBSCAN
    eps: 10
    min_samples: 3
  min_mass: 29.5
  target_size:
  - 2.4
  - 4.1
  fill: 0.3
  resolution: null
  classifier:
    _target_: sartorch.Pipeline
    _args_:
    - _target_: sartorch.features.OverlapSelection
      max_overlap: 0.6
      columns: null
    - _target_: sartorch.features.Standardize
    - _target_: sartorch.features.PCA
      energy: 0.995
    - _target_: sartorch.classify.NearestNeighbors
      n_neighbors: 15
