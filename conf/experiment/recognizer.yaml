# @package _global_
# The recommended chip classifier, for any kind of target. A stacking ensemble weighs its members.
stress: 200

size: {_target_: sartorch.preprocess.WorkingSize, side: 128, room_for: "${oc.select:steps.crop.size,1}", zoom: null}

# The ensemble. Its scout is the member that may exit early.
committee: {_target_: sartorch.classify.Committee, evidence: 2.5, max_validated: 3000, scout: target, gated: true}

# Its members. views.NAME=null leaves one out, and views=null runs the steps alone.
views:
  vehicle: {whole_chip: false}  # a member without steps of its own takes the experiment's, below
  target:
    whole_chip: false
    steps:
      frame: {_target_: sartorch.preprocess.FrameTarget, size: 48, span: 1.25, even_ground: true}
      classifier:
        _target_: sartorch.classify.TestTimeAugmentation
        shift: 2
        sure_lead: ${recognizer.sure_lead}
        classifier:
          _target_: sartorch.classify.Augmentation
          depression: ${recognizer.depression}
          angles: [30]
          mirror_below: ${recognizer.mirror_below}
          turns: ${recognizer.turns}
          classifier:
            _target_: sartorch.Pipeline
            _args_:
              - {_target_: sartorch.features.HOG, directions: 12, sigma: 1.4, cell: 4}
              - {_target_: sartorch.preprocess.UnitNorm}
              - ${ridge}
  level:
    whole_chip: false
    steps:
      frame: {_target_: sartorch.preprocess.FrameTarget, size: 64, span: 1.25, even_ground: false}
      classifier:
        _target_: sartorch.classify.Augmentation
        depression: ${recognizer.depression}
        angles: [30]
        mirror_below: ${recognizer.mirror_below}
        classifier:
          _target_: sartorch.Pipeline
          _args_:
            - {_target_: sartorch.preprocess.TurnLevel}
            - {_target_: sartorch.features.HOG, directions: 12, sigma: 1.4, cell: 7}
            - {_target_: sartorch.preprocess.UnitNorm}
            - ${ridge}
  plain:
    whole_chip: false
    faint_only: true
    steps:
      crop: {_target_: sartorch.preprocess.CenterCrop, size: 96}
      classifier:
        _target_: sartorch.classify.Degradation
        seed: ${seed}
        classifier:
          _target_: sartorch.Pipeline
          _args_:
            - {_target_: sartorch.preprocess.CenterCrop, size: 64}
            - {_target_: sartorch.preprocess.QuantileStretch, low: 0.8, high: 0.97, sigma: 1.2}
            - {_target_: sartorch.features.HOG, directions: 12, sigma: 1.0, cell: 5}
            - {_target_: sartorch.preprocess.UnitNorm}
            - ${ridge}
  edges:
    whole_chip: true
    steps:
      resize: {_target_: sartorch.preprocess.Resize, size: 64}
      gain: {_target_: sartorch.preprocess.UnitNorm}
      power: {_target_: sartorch.preprocess.Power, exponent: 0.5}
      gradients: {_target_: sartorch.features.HOG, directions: 12, sigma: 1.2, cell: 8}
      norm: {_target_: sartorch.preprocess.UnitNorm}
      classifier: ${ridge}
  texture:
    whole_chip: true
    steps:
      statistics: {_target_: sartorch.features.TextureStatistics, scales: 4, directions: 4, keep_gain: false}
      standardize: {_target_: sartorch.features.Standardize}
      classifier: ${ridge}

# The classifier of every member but the vehicle's. A null is chosen on the training chips.
ridge:
  _target_: sartorch.classify.KernelRidge
  alpha: null
  gamma: null
  seed: ${seed}
  closeness: true
  rank: 400
  weigh_channels: true

# The vehicle with its shadow, cut out of the ground.
steps:
  crop: {_target_: sartorch.preprocess.CenterCrop, size: 128}
  center: {_target_: sartorch.preprocess.CenterOnTarget, size: 72, reach: 24, toward_shadow: 14}
  isolate: {_target_: sartorch.preprocess.RemoveBackground, threshold: 0.25, shadow: 0.5, area: 150}
  classifier:
    _target_: sartorch.classify.Calibrated  # among members, this calibrates their weighted sum
    seed: ${seed}
    classifier:
      _target_: sartorch.classify.TestTimeAugmentation
      shift: ${recognizer.shift}
      sure_lead: ${recognizer.sure_lead}
      classifier:
        _target_: sartorch.classify.Augmentation
        depression: ${recognizer.depression}
        angles: ${recognizer.angles}
        mirror_below: ${recognizer.mirror_below}
        turns: ${recognizer.turns}
        parts: ${recognizer.parts}
        classifier:
          _target_: sartorch.Pipeline
          _args_:
            - {_target_: sartorch.features.HOG, directions: 12, sigma: 1.2, cell: "${recognizer.cell}"}
            - {_target_: sartorch.preprocess.UnitNorm}
            - _target_: sartorch.classify.KernelRidge
              alpha: ${recognizer.alpha}
              gamma: ${recognizer.gamma}
              seed: ${seed}
              closeness: true
              rank: ${ridge.rank}
              weigh_channels: ${ridge.weigh_channels}

# Short names for the settings of the nested steps.
recognizer:
  shift: 2  # pixels searched around the vehicle's centre
  sure_lead: 0.5  # but not for a chip whose best score leads by this much; null searches all
  depression: 17  # of the training chips
  angles: [30]  # steeper angles to imitate for the vehicle; [] for none
  mirror_below: 150  # with fewer chips a class, train on mirror images too
  turns: [8, 16, 24]  # with very few, also on chips turned by these degrees
  parts: 0.5  # the share of the vehicles that are also learnt with a part hidden or added
  cell: 5
  alpha: null  # the vehicle's ridge and kernel width; null chooses them on the training chips
  gamma: null
