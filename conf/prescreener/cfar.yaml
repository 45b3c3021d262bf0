# Clusters of CFAR alarms. The rate is high, as a target must not be lost here and the discriminator follows.
# The sizes suit targets of some tens of pixels. For smaller ones, lower them and the rate.
detector:
  _target_: sartorch.detect.Prescreener
  cfar: {_target_: sartorch.detect.CellAveragingCFAR, pfa: 0.03, guard: 41, window: 61}
  cluster: {_target_: sartorch.detect.DBSCAN, eps: 3, min_samples: 14}
  min_mass: 40
  max_size: 400
