"""Bringing features of unlike units to one scale."""

import torch
from torch import Tensor

from sartorch.core.step import Step


class Standardize(Step):
    """Standardisation (z-scores): ``(x - mean) / std`` by the training samples. A constant feature is only centred.

    >>> Standardize().fit_transform(torch.tensor([[1.0, 7.0], [5.0, 7.0]]))
    tensor([[-1.,  0.],
            [ 1.,  0.]])
    """

    needs_fit = True
    mean: Tensor
    std: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._declare("mean", "std")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        std, self.mean = torch.std_mean(x, 0, correction=0)
        varies = std > 1e-6 * self.mean.abs()  # by more than about ten roundings in float32
        self.std = torch.where(varies, std, 1)

    def _forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.std
