_target_: sartorch.nn.Trainer
max_epochs: 100
min_steps: 0  # with few samples, add epochs until this many steps are done
batch_size: 128
learning_rate: 0.01
weight_decay: 0.01
validation_fraction: 0.1  # held out to pick the best epoch; 0 keeps the last
patience: 30  # epochs without a lower validation loss before stopping
devices: 1  # DDP processes
checkpoints: null  # a folder to checkpoint into and resume from
optimizer: adamw  # or muon
precision: full  # mixed computes in bfloat16; auto does so where the hardware has it
compiler: null  # a backend of torch.compile for the training steps: cudagraphs or inductor
scheduler: null  # one of torch's for the cosine: {_target_: torch.optim.lr_scheduler.StepLR, step_size: 10}
callbacks: []  # Lightning's: [{_target_: lightning.pytorch.callbacks.LearningRateMonitor}]
