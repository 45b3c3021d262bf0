"""Finding targets in whole scenes."""

from sartorch.detect.blob.detector import MultiscaleDetector
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.boxes.nms import nms
from sartorch.detect.cascade.detector import Cascade
from sartorch.detect.cascade.verdicts import VerdictCascade
from sartorch.detect.cfar.dbscan import DBSCAN
from sartorch.detect.cfar.prescreener import Prescreener, SceneCFAR
from sartorch.detect.cfar.thresholds import CellAveragingCFAR, FixedCFAR, OrderedStatisticCFAR, TwoParameterCFAR
from sartorch.detect.cfar.two_stage import TwoStageDetector
from sartorch.detect.dense.detector import DenseDetector
from sartorch.detect.detector import Detector
from sartorch.detect.library.detector import LibraryDetector
from sartorch.detect.tiling import Tile, Tiling
from sartorch.detect.training_set import TrainingSet

__all__ = [
    "DBSCAN",
    "Cascade",
    "CellAveragingCFAR",
    "DenseDetector",
    "Detector",
    "FixedCFAR",
    "Instances",
    "LibraryDetector",
    "MultiscaleDetector",
    "OrderedStatisticCFAR",
    "Prescreener",
    "SceneCFAR",
    "Tile",
    "Tiling",
    "TrainingSet",
    "TwoParameterCFAR",
    "TwoStageDetector",
    "VerdictCascade",
    "nms",
]
