"""Steps that score classes: ``[N, ...]`` to ``[N, classes]``, higher is likelier."""

from sartorch.classify.aconvnet import AConvNet
from sartorch.classify.calibration import Calibrated
from sartorch.classify.convnet import ConvNet
from sartorch.classify.ensemble.augmentation import Augmentation
from sartorch.classify.ensemble.degradation import Degradation
from sartorch.classify.ensemble.member import Member
from sartorch.classify.ensemble.stacking import StackingEnsemble
from sartorch.classify.ensemble.tta import TestTimeAugmentation
from sartorch.classify.false_alarms import FalseAlarmRate
from sartorch.classify.fine_tune import FineTune
from sartorch.classify.kernel_ridge import KernelRidge
from sartorch.classify.lda import LDA
from sartorch.classify.mlp import MLP
from sartorch.classify.neighbors import NearestNeighbors
from sartorch.classify.network import Network
from sartorch.classify.recognizer import Recognizer
from sartorch.classify.som import SOMClassifier
from sartorch.classify.svm import SVM
from sartorch.classify.with_azimuth import WithAzimuth

__all__ = [
    "LDA",
    "MLP",
    "SVM",
    "AConvNet",
    "Augmentation",
    "Calibrated",
    "ConvNet",
    "Degradation",
    "FalseAlarmRate",
    "FineTune",
    "KernelRidge",
    "Member",
    "NearestNeighbors",
    "Network",
    "Recognizer",
    "SOMClassifier",
    "StackingEnsemble",
    "TestTimeAugmentation",
    "WithAzimuth",
]
