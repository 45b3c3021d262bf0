name: pretrained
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
size:
  _target_: sartorch.preprocess.WorkingSize
  side: 128
  room_for: 128
  zoom: null
committee:
  _target_: sartorch.classify.Committee
  evidence: 2.5
  max_validated: 3000
  scout: target
views:
  vehicle:
    whole_chip: false
  target:
    whole_chip: false
    steps:
      frame:
        _target_: sartorch.preprocess.FrameTarget
        size: 48
        span: 1.25
        even_ground: true
      classifier:
        _target_: sartorch.classify.ShiftSearch
        shift: 2
        sure_lead: 0.5
        classifier:
          _target_: sartorch.classify.ExtraViews
          depression: 17
          angles:
          - 30
          mirror_below: 150
          turns:
          - 8
          - 16
          - 24
          classifier:
            _target_: sartorch.Pipeline
            _args_:
            - _target_: sartorch.features.GradientHistograms
              directions: 12
              sigma: 1.4
              cell: 4
            - _target_: sartorch.preprocess.UnitNorm
            - _target_: sartorch.classify.KernelRidge
              alpha: null
              gamma: null
              seed: 0
              closeness: true
              rank: 400
  level:
    whole_chip: false
    steps:
      frame:
        _target_: sartorch.preprocess.FrameTarget
        size: 64
        span: 1.25
        even_ground: false
      classifier:
        _target_: sartorch.classify.ExtraViews
        depression: 17
        angles:
        - 30
        mirror_below: 150
        classifier:
          _target_: sartorch.Pipeline
          _args_:
          - _target_: sartorch.preprocess.TurnLevel
          - _target_: sartorch.features.GradientHistograms
            directions: 12
            sigma: 1.4
            cell: 7
          - _target_: sartorch.preprocess.UnitNorm
          - _target_: sartorch.classify.KernelRidge
            alpha: null
            gamma: null
            seed: 0
            closeness: true
            rank: 400
  edges:
    whole_chip: true
    steps:
      resize:
        _target_: sartorch.preprocess.Resize
        size: 64
      gain:
        _target_: sartorch.preprocess.UnitNorm
      power:
        _target_: sartorch.preprocess.Power
        exponent: 0.5
      gradients:
        _target_: sartorch.features.GradientHistograms
        directions: 12
        sigma: 1.2
        cell: 8
      norm:
        _target_: sartorch.preprocess.UnitNorm
      classifier:
        _target_: sartorch.classify.KernelRidge
        alpha: null
        gamma: null
        seed: 0
        closeness: true
        rank: 400
  texture:
    whole_chip: true
    steps:
      statistics:
        _target_: sartorch.features.TextureStatistics
        scales: 4
        directions: 4
        keep_gain: false
      standardize:
        _target_: sartorch.features.Standardize
      classifier:
        _target_: sartorch.classify.KernelRidge
        alpha: null
        gamma: null
        seed: 0
        closeness: true
        rank: 400
  network:
    whole_chip: true
    steps:
      features:
        _target_: sartorch.features.Pretrained
        network: test_resnet
        file: test_resnet.safetensors
        size: 32
      standardize:
        _target_: sartorch.features.Standardize
      classifier:
        _target_: sartorch.classify.KernelRidge
        alpha: null
        gamma: null
        seed: 0
        closeness: true
        rank: 400
ridge:
  _target_: sartorch.classify.KernelRidge
  alpha: null
  gamma: null
  seed: 0
  closeness: true
  rank: 400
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
      sure_lead: 0.5
      classifier:
        _target_: sartorch.classify.ExtraViews
        depression: 17
        angles:
        - 30
        mirror_below: 150
        turns:
        - 8
        - 16
        - 24
        classifier:
          _target_: sartorch.Pipeline
          _args_:
          - _target_: sartorch.features.GradientHistograms
            directions: 12
            sigma: 1.2
            cell: 9
          - _target_: sartorch.preprocess.UnitNorm
          - _target_: sartorch.classify.KernelRidge
            alpha: null
            gamma: null
            seed: 0
            closeness: true
            rank: 400
recognizer:
  shift: 2
  sure_lead: 0.5
  depression: 17
  angles:
  - 30
  mirror_below: 150
  turns:
  - 8
  - 16
  - 24
  cell: 9
  alpha: null
  gamma: null
pretrained:
  network: test_resnet
  file: test_resnet.safetensors
  size: 32
