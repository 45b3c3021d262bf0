"""Steps that score classes: ``[N, ...]`` to ``[N, classes]``, higher is likelier."""

from sartorch.classify.aconvnet import AConvNet
from sartorch.classify.calibration import Calibrated
from sartorch.classify.committee import Committee
from sartorch.classify.convnet import ConvNet
from sartorch.classify.false_alarms import FalseAlarmRate
from sartorch.classify.kernel_ridge import KernelRidge
from sartorch.classify.lda import LDA
from sartorch.classify.mlp import MLP
from sartorch.classify.neighbors import NearestNeighbors
from sartorch.classify.posed import WithAzimuth
from sartorch.classify.som import SOMClassifier
from sartorch.classify.svm import SVM
from sartorch.classify.training import Trainer
from sartorch.classify.view import View
from sartorch.classify.views import ExtraViews, ShiftSearch

__all__ = [
    "LDA",
    "MLP",
    "SVM",
    "AConvNet",
    "Calibrated",
    "Committee",
    "ConvNet",
    "ExtraViews",
    "FalseAlarmRate",
    "KernelRidge",
    "NearestNeighbors",
    "SOMClassifier",
    "ShiftSearch",
    "Trainer",
    "View",
    "WithAzimuth",
]
