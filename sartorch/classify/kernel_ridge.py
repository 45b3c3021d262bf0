"""Kernel least squares as a classifier."""

import torch
from torch import Tensor

from sartorch.core.step import Classifier
from sartorch.features.ridge import Ridge


class KernelRidge(Classifier):
    """Regress each class's indicator on an RBF kernel, in closed form. A score is near 1 for a clear member.

    Args:
        alpha: The ridge.
        gamma: The kernel is ``exp(-gamma d² / m)``, where ``m`` is the mean squared distance between training samples.
        max_exact: With more samples than this, the landmark (Nyström) form is used, whose memory does not grow.
        landmarks: How many samples that form keeps.
        seed: For drawing them.

    >>> KernelRidge().fit(torch.eye(2), [0, 1])(torch.eye(2)).argmax(1)
    tensor([0, 1])
    """

    def __init__(
        self, alpha: float = 0.001, gamma: float = 1.0, max_exact: int = 12_000, landmarks: int = 4000, seed: int = 0
    ) -> None:
        super().__init__()
        self.ridge = Ridge(alpha, gamma, max_exact, landmarks, seed)
        vars(self).update(self.ridge.settings())  # a component keeps each argument under its own name

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        counts = y.bincount().to(x.dtype)
        indicators = y[:, None] == torch.arange(len(counts), device=x.device)
        # Fisher's coding, one over the root of the class's size, keeps a small class from losing every close call.
        targets = indicators * (counts.mean() / counts).sqrt()
        self.ridge.solve(x.flatten(1), targets - targets.mean(0))

    def _forward(self, x: Tensor) -> Tensor:
        scores = self.ridge(x.flatten(1))
        return scores + 1 / scores.shape[1]  # the targets' mean that fit took off, were the classes of one size
