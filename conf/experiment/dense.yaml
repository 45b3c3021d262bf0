# @package _global_
# A small fully convolutional detector. It gives each target a box, an oriented box and a class.
defaults:
  - override /protocol: given

data:
  simulate:
    shapes: ships

trainer:
  max_epochs: ${if_named:${detector.backbone},50,110}  # an epoch has a crop for each target, and 20 steps at least
  batch_size: 16
  optimizer: muon
  precision: auto
  learning_rate: ${if_named:${detector.backbone},0.008,0.01}
  weight_decay: 0.03
  validation_fraction: 0.0  # whole scenes are held out instead

detector:
  _target_: sartorch.detect.DenseDetector
  trainer: ${trainer}
  backbone: null  # a name in timm, such as resnet18.a1_in1k; null is the small built-in network
  backbone_file: null  # its weights on disk; null takes them from the Hugging Face hub
  small_targets: null  # the share of crops with coarser pixels, and with a pasted crowd; null is 0.2 with a backbone, else 0
  views: ${if_named:${detector.backbone},4,1}  # flips of the image whose maps are averaged; the network takes so many times as long
  widths: [24, 48, 64, 24]  # channels at strides 4, 8 and 16, and in the head
  start: null  # a dense model to fine-tune: ships, or a run's model.safetensors
  validation_fraction: 0.06  # of the scenes, held out to set the threshold
  min_threshold: 0.0  # raise it for scenes that are emptier than the training scenes
  score_thresh: 0.03  # the lowest score of a candidate
  voting_thresh: 0.5  # the IoU from which a cell near a peak votes on its box
  nms_thresh: 0.45  # the IoU from which NMS takes two boxes for one target
  containment_thresh: 0.85  # or the share of one that lies within the other
  exhaustive: false  # look at every pixel, and not only at the blocks that the gate passes
  max_length: null  # metres; a longer candidate is dropped, in scenes that give their resolution
  measure_hulls: false  # measure lengths from the pixels, without the glow at the ends, as suits ships
  seed: ${seed}
