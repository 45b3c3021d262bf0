"""Steps that score classes: ``[N, ...]`` to ``[N, classes]``, higher is likelier."""

from sartorch.classify.classical import LDA, NearestNeighbors
from sartorch.classify.ensemble.augmentation import Augmentation, Degradation, TestTimeAugmentation
from sartorch.classify.ensemble.member import Member
from sartorch.classify.ensemble.stacking import StackingEnsemble
from sartorch.classify.fine_tune import FineTune
from sartorch.classify.kernel_ridge import KernelRidge
from sartorch.classify.network import MLP, AConvNet, ConvNet, Network
from sartorch.classify.recognizer import Recognizer
from sartorch.classify.som import SOMClassifier
from sartorch.classify.svm import SVM
from sartorch.classify.wrappers import Calibrated, FalseAlarmRate, WithAzimuth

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
