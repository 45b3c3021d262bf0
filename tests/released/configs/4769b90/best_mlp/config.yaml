name: best_mlp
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
  reject_clutter: true
  band: null
  scale: auto
  encoding: null
  strict: false
  cache: null
  simulate:
    per_class: 4
    scenes: 2
    shapes: auto
protocol:
  name: random_fraction
  fraction: 0.5
  repeats: 1
  size:
  - 51
  - 41
reduce:
  _target_: sartorch.features.TwoStagePCA
  n_components: null
  energy: 0.95
trainer:
  _target_: sartorch.classify.Trainer
  max_epochs: 3
  min_steps: 0
  batch_size: 128
  learning_rate: 0.01
  weight_decay: 1.0
  validation_fraction: 0.1
  patience: 30
  devices: 1
  checkpoints: null
  optimizer: adamw
  precision: full
steps:
  crop:
    _target_: sartorch.preprocess.CenterCrop
    size:
    - 51
    - 41
  power:
    _target_: sartorch.preprocess.Power
    exponent: 0.5
  smooth:
    _target_: sartorch.preprocess.GaussianSmooth
    sigma: 1.5
  norm:
    _target_: sartorch.preprocess.UnitNorm
  reduce:
    _target_: sartorch.features.TwoStagePCA
    n_components: null
    energy: 0.95
  best:
    _target_: sartorch.features.BEST
    n_components: 20
    threshold: 0.01
    one_sided: false
  classifier:
    _target_: sartorch.classify.MLP
    hidden_layer_sizes:
    - 10
    - 10
    - 10
    - 10
    - 10
    - 10
    - 10
    - 10
    activation: tanh
    trainer:
      _target_: sartorch.classify.Trainer
      max_epochs: 3
      min_steps: 0
      batch_size: 128
      learning_rate: 0.01
      weight_decay: 1.0
      validation_fraction: 0.1
      patience: 30
      devices: 1
      checkpoints: null
      optimizer: adamw
      precision: full
    seed: 0
