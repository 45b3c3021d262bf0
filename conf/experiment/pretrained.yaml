# @package _global_
# The recogniser, with a frozen network's features as one more member. Training it needs the extra `pretrained`.
defaults:
  - recognizer

pretrained:
  network: resnet18.a1_in1k  # a name in timm
  file: null  # its weights on disk; null takes them from the Hugging Face hub
  size: 128

recognizer:
  network: ${pretrained.network}
  network_file: ${pretrained.file}
  network_size: ${pretrained.size}
