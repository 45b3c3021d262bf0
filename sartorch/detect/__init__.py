"""Finding targets in whole scenes."""

from sartorch.detect.blob.detector import MultiscaleDetector
from sartorch.detect.cfar.dbscan import DBSCAN
from sartorch.detect.cfar.prescreener import Prescreener
from sartorch.detect.cfar.thresholds import CellAveragingCFAR, FixedCFAR, OrderedStatisticCFAR, TwoParameterCFAR
from sartorch.detect.dense.detector import DenseDetector
from sartorch.detect.detector import Detections, Detector, Found
from sartorch.detect.two_stage.detector import TwoStageDetector

__all__ = [
    "DBSCAN",
    "CellAveragingCFAR",
    "DenseDetector",
    "Detections",
    "Detector",
    "FixedCFAR",
    "Found",
    "MultiscaleDetector",
    "OrderedStatisticCFAR",
    "Prescreener",
    "TwoParameterCFAR",
    "TwoStageDetector",
]
