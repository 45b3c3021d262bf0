"""Steps that score classes: ``[N, ...]`` to ``[N, classes]``, higher is likelier."""

from sartorch.classify.convnet import ConvNet
from sartorch.classify.false_alarms import FalseAlarmRate
from sartorch.classify.lda import LDA
from sartorch.classify.mlp import MLP
from sartorch.classify.neighbors import NearestNeighbors
from sartorch.classify.som import SOMClassifier
from sartorch.classify.svm import SVM
from sartorch.classify.training import Trainer

__all__ = ["LDA", "MLP", "SVM", "ConvNet", "FalseAlarmRate", "NearestNeighbors", "SOMClassifier", "Trainer"]
