_target_: lightning.pytorch.loggers.WandbLogger
save_dir: null  # null is the run's folder
project: sartorch
name: ${name}
offline: false  # true keeps the run on disk, for `wandb sync`
