"""Finding targets in whole scenes."""

from sartorch.detect.cfar import CellAveragingCFAR, FixedCFAR, OrderedStatisticCFAR, TwoParameterCFAR
from sartorch.detect.dbscan import DBSCAN
from sartorch.detect.detector import Detections, Detector
from sartorch.detect.multiscale import MultiscaleDetector
from sartorch.detect.prescreener import Prescreener
from sartorch.detect.two_stage import TwoStageDetector

__all__ = [
    "DBSCAN",
    "CellAveragingCFAR",
    "Detections",
    "Detector",
    "FixedCFAR",
    "MultiscaleDetector",
    "OrderedStatisticCFAR",
    "Prescreener",
    "TwoParameterCFAR",
    "TwoStageDetector",
]
