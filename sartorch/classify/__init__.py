"""Steps that score classes: ``[N, ...]`` to ``[N, classes]``, higher is likelier."""

from sartorch.classify.lda import LDA
from sartorch.classify.neighbors import NearestNeighbors

__all__ = ["LDA", "NearestNeighbors"]
