# @package _global_
# The recommended chip classifier. It needs no azimuth, and does not see the background.
stress: 200

steps:
  crop: {_target_: sartorch.preprocess.CenterCrop, size: 128}
  center: {_target_: sartorch.preprocess.CenterOnTarget, size: 72, reach: 24, toward_shadow: 14}
  isolate: {_target_: sartorch.preprocess.RemoveBackground, threshold: 0.25, shadow: 0.5, area: 150}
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
            - {_target_: sartorch.features.GradientHistograms, directions: 12, sigma: 1.2, cell: "${recognizer.cell}"}
            - {_target_: sartorch.preprocess.UnitNorm}
            - {_target_: sartorch.classify.KernelRidge, alpha: "${recognizer.alpha}", gamma: "${recognizer.gamma}", seed: "${seed}"}

# Short names for the settings of the nested steps.
recognizer:
  shift: 2  # pixels searched around the centre
  depression: 17  # of the training chips
  angles: [30, 45]  # steeper angles to imitate; [] for none
  mirror_below: 150  # with fewer chips a class, train on mirror images too
  cell: 5
  alpha: 0.001
  gamma: 1.0
