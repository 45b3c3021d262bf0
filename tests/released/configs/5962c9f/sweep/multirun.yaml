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
      classifier:
        _target_: sartorch.classify.ExtraViews
        depression: ${recognizer.depression}
        angles: ${recognizer.angles}
        mirror_below: ${recognizer.mirror_below}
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
