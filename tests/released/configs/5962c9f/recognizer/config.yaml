name: recognizer
device: auto
seed: 0
pfa: null
reject_rate: null
estimate_azimuth: true
validate: false
stress: 2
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
    size: 128
  center:
    _target_: sartorch.preprocess.CenterOnTarget
    size: 72
    reach: 24
    toward_shadow: 14
  isolate:
    _target_: sartorch.preprocess.RemoveBackground
    threshold: 0.25
    shadow: 0.5
    area: 150
  classifier:
    _target_: sartorch.classify.Calibrated
    seed: 0
    classifier:
      _target_: sartorch.classify.ShiftSearch
      shift: 2
      classifier:
        _target_: sartorch.classify.ExtraViews
        depression: 17
        angles:
        - 30
        - 45
        mirror_below: 150
        classifier:
          _target_: sartorch.Pipeline
          _args_:
          - _target_: sartorch.features.GradientHistograms
            directions: 12
            sigma: 1.2
            cell: 9
          - _target_: sartorch.preprocess.UnitNorm
          - _target_: sartorch.classify.KernelRidge
            alpha: 0.001
            gamma: 1.0
            seed: 0
recognizer:
  shift: 2
  depression: 17
  angles:
  - 30
  - 45
  mirror_below: 150
  cell: 9
  alpha: 0.001
  gamma: 1.0
