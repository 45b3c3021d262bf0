# @package _global_
# Jeong et al., with the paper's settings.
defaults:
  - override /protocol: given

detector:
  _target_: sartorch.detect.TwoStageDetector
  despeckle: {_target_: sartorch.preprocess.LeeFilter, size: 3, looks: 1.0}
  cfar: {_target_: sartorch.detect.FixedCFAR, pfa: 0.01}
  cluster: {_target_: sartorch.detect.DBSCAN, eps: 10, min_samples: 3}
  min_mass: 29.5  # pixels, where the resolution is not known
  target_size: [2.4, 4.1]  # metres, where it is
  fill: 0.3
  resolution: null  # metres a row and a column, for images that do not give theirs
  classifier:
    _target_: sartorch.Pipeline
    _args_:
      - {_target_: sartorch.features.OverlapSelection, max_overlap: 0.6, columns: null}
      - {_target_: sartorch.features.Standardize}
      - {_target_: sartorch.features.PCA, energy: 0.995}
      - {_target_: sartorch.classify.NearestNeighbors, n_neighbors: 15}
