"""CFAR detection: thresholds, clustering, sidelobes, and the detectors that need no training."""
