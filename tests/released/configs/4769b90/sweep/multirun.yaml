hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${hydra:runtime.choices.experiment}
  sweep:
    dir: sweep
    subdir: ${hydra.job.num}
  launcher:
    _target_: hydra._internal.core_plugins.basic_launcher.BasicLauncher
  sweeper:
    _target_: hydra._internal.core_plugins.basic_sweeper.BasicSweeper
    max_batch_size: null
    params: null
  help:
    app_name: ${hydra.job.name}
    header: '${hydra.help.app_name} is powered by Hydra.

      '
    footer: 'Powered by Hydra (https://hydra.cc)

      Use --hydra-help to view Hydra specific help

      '
    template: "usage: sartorch train [experiment=NAME] [data.root=DIR] [protocol=NAME]\
      \ [KEY=VALUE ...]\n       sartorch train -m KEY=VALUE,VALUE ...      a sweep\n\
      \nTrains and tests one experiment, and writes the model, metrics and report\
      \ into hydra.run.dir.\nWithout data.root the data is simulated.\n\nChoices:\n\
      \n$APP_CONFIG_GROUPS\nKeys and their values (add experiment=NAME to see that\
      \ experiment's):\n\n$CONFIG\n"
  hydra_help:
    template: 'Hydra (${hydra.runtime.version})

      See https://hydra.cc for more info.


      == Flags ==

      $FLAGS_HELP


      == Configuration groups ==

      Compose your configuration from those groups (For example, append hydra/job_logging=disabled
      to command line)


      $HYDRA_CONFIG_GROUPS


      Use ''--cfg hydra'' to Show the Hydra config.

      '
    hydra_help: ???
  hydra_logging:
    version: 1
    root: null
    disable_existing_loggers: false
  job_logging:
    version: 1
    root: null
    disable_existing_loggers: false
  env: {}
  mode: MULTIRUN
  searchpath: []
  callbacks:
    sweep:
      _target_: sartorch.experiment.sweep.Watcher
  output_subdir: null
  overrides:
    hydra:
    - hydra.sweep.dir='sweep'
    - hydra.mode=MULTIRUN
    task:
    - data.simulate.per_class=2
    - stress=0
    - recognizer.cell=9
    - seed=0,1
  job:
    name: sartorch
    chdir: false
    override_dirname: data.simulate.per_class=2,recognizer.cell=9,seed=0,1,stress=0
    id: ???
    num: ???
    config_name: train
    env_set: {}
    env_copy: []
    config:
      override_dirname:
        kv_sep: '='
        item_sep: ','
        exclude_keys: []
  runtime:
    version: 1.3.8
    version_base: '1.3'
    cwd: /runs
    config_sources:
    - path: hydra.conf
      schema: pkg
      provider: hydra
    - path: sartorch.conf
      schema: pkg
      provider: main
    - path: ''
      schema: structured
      provider: schema
    output_dir: ???
    choices:
      sweep: null
      experiment: recognizer
      trainer: default
      reduce: two_stage
      protocol: auto
      data: default
      hydra/env: default
      hydra/callbacks: null
      hydra/job_logging: none
      hydra/hydra_logging: none
      hydra/hydra_help: default
      hydra/help: default
      hydra/sweeper: basic
      hydra/launcher: basic
      hydra/output: default
  verbose: false
name: ${hydra:runtime.choices.experiment}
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
  name: auto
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
  room_for: ${oc.select:steps.crop.size,1}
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
        sure_lead: ${recognizer.sure_lead}
        classifier:
          _target_: sartorch.classify.ExtraViews
          depression: ${recognizer.depression}
          angles:
          - 30
          mirror_below: ${recognizer.mirror_below}
          turns: ${recognizer.turns}
          classifier:
            _target_: sartorch.Pipeline
            _args_:
            - _target_: sartorch.features.GradientHistograms
              directions: 12
              sigma: 1.4
              cell: 4
            - _target_: sartorch.preprocess.UnitNorm
            - ${ridge}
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
        depression: ${recognizer.depression}
        angles:
        - 30
        mirror_below: ${recognizer.mirror_below}
        classifier:
          _target_: sartorch.Pipeline
          _args_:
          - _target_: sartorch.preprocess.TurnLevel
          - _target_: sartorch.features.GradientHistograms
            directions: 12
            sigma: 1.4
            cell: 7
          - _target_: sartorch.preprocess.UnitNorm
          - ${ridge}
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
      classifier: ${ridge}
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
      classifier: ${ridge}
ridge:
  _target_: sartorch.classify.KernelRidge
  alpha: null
  gamma: null
  seed: ${seed}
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
    seed: ${seed}
    classifier:
      _target_: sartorch.classify.ShiftSearch
      shift: ${recognizer.shift}
      sure_lead: ${recognizer.sure_lead}
      classifier:
        _target_: sartorch.classify.ExtraViews
        depression: ${recognizer.depression}
        angles: ${recognizer.angles}
        mirror_below: ${recognizer.mirror_below}
        turns: ${recognizer.turns}
        classifier:
          _target_: sartorch.Pipeline
          _args_:
          - _target_: sartorch.features.GradientHistograms
            directions: 12
            sigma: 1.2
            cell: ${recognizer.cell}
          - _target_: sartorch.preprocess.UnitNorm
          - _target_: sartorch.classify.KernelRidge
            alpha: ${recognizer.alpha}
            gamma: ${recognizer.gamma}
            seed: ${seed}
            closeness: true
            rank: ${ridge.rank}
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
