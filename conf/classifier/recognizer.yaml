experiment: recognizer
committee:
  evidence: null  # validation holds out whole scenes here, so members that see the whole chip may earn their weight
  gated: false
recognizer:
  parts: 0.0
  angles: []  # scenes are searched at about the depression angle that was trained on
views:
  target: {steps: {classifier: {classifier: {angles: []}}}}
  level: {steps: {classifier: {angles: []}}}
  plain: null  # that member is for targets too faint for a prescreener
  edges: null
  # The cascade centres its chips, so their blurred pixels can be compared as they are.
  template:
    whole_chip: false
    steps:
      crop: {_target_: sartorch.preprocess.CenterCrop, size: 96}
      smooth: {_target_: sartorch.preprocess.GaussianSmooth, sigma: 2.0}
      resize: {_target_: sartorch.preprocess.Resize, size: 48}
      mean: {_target_: sartorch.preprocess.RemoveMean}
      norm: {_target_: sartorch.preprocess.UnitNorm}
      classifier:
        _target_: sartorch.classify.Augmentation
        angles: []
        turns: [8, 16, 24]
        classifier: {_target_: sartorch.classify.KernelRidge, seed: "${seed}", alpha: null, gamma: null, closeness: true, rank: 400}
