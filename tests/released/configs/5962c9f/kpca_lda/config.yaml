name: kpca_lda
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
    per_class: 2
    scenes: 8
    shapes: auto
protocol:
  name: few_shot
  k: 2
  repeats: 1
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
steps:
  crop:
    _target_: sartorch.preprocess.CenterCrop
    size: 96
  cfar:
    _target_: sartorch.preprocess.SuppressClutter
    pfa: 0.1
  rotate:
    _target_: sartorch.preprocess.Upright
    fold: false
  box:
    _target_: sartorch.preprocess.CenterCrop
    size:
    - 36
    - 24
  power:
    _target_: sartorch.preprocess.Power
    exponent: 0.5
  smooth:
    _target_: sartorch.preprocess.GaussianSmooth
    sigma: 0.7
  norm:
    _target_: sartorch.preprocess.UnitNorm
  kpca:
    _target_: sartorch.features.KernelPCA
    kernel:
      _target_: sartorch.features.Volterra
      degree: 5
    n_components: null
    energy: 0.95
  classifier:
    _target_: sartorch.classify.LDA
    shrinkage: 0.0
