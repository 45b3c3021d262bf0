# @package _global_
# A pretrained network of timm's, fine-tuned on the chips. Training it needs the extra `pretrained`.
network:
  name: resnet18.a1_in1k  # any name in timm
  file: null  # its weights on disk; null takes them from the Hugging Face hub
  size: 96  # the side of its input
  flips: true  # train on flipped chips too, in the ways that leave the training set looking the same
  views: 1  # test-time augmentation: so many of those flips are averaged, 4 at most

trainer:
  max_epochs: 10
  min_steps: 1500
  batch_size: 32
  learning_rate: 0.002
  weight_decay: 0.05
  validation_fraction: 0.0
  precision: auto

steps:
  size: {_target_: sartorch.preprocess.WorkingSize, side: 128, room_for: "${network.size}", close_cut: true}
  classifier:
    _target_: sartorch.classify.FineTune
    network: ${network.name}
    file: ${network.file}
    size: ${network.size}
    flips: ${network.flips}
    views: ${network.views}
    trainer: ${trainer}
    seed: ${seed}
