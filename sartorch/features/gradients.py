"""Pooled histograms of gradient directions."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from sartorch.core.checks import number, whole
from sartorch.core.step import PixelStep
from sartorch.errors import InputError
from sartorch.preprocess.smooth import blur_matrix, gaussian_blur


class GradientHistograms(PixelStep):
    """How much edge faces each way around each point of a grid: ``[N, H, W]`` to ``[N, directions, rows, columns]``.

    A gradient ``g`` gives ``|g| cos³`` of its angle to each direction that it faces. Those are averaged under a
    Gaussian at each grid point, and the root is taken. A scatterer that moves by a pixel or two then changes little.

    Args:
        directions: Around the full circle; even.
        sigma: Of the smoothing before the gradient.
        cell: The grid's spacing, and twice the Gaussian's sigma.

    >>> GradientHistograms()(torch.rand(2, 72, 72)).shape
    torch.Size([2, 12, 14, 14])
    """

    chunk_values = 1 << 17

    def __init__(self, directions: int = 12, sigma: float = 1.2, cell: int = 5) -> None:
        super().__init__()
        self.directions = whole("directions", directions, 2)
        if directions % 2:
            raise InputError(f"directions must be even, got {directions}.")
        self.sigma, self.cell = number("sigma", sigma, ends="[)"), whole("cell", cell)

    def _forward(self, x: Tensor) -> Tensor:
        x = gaussian_blur(x, self.sigma)
        right, down = pad(x[:, :, 2:] - x[:, :, :-2], [1, 1]), pad(x[:, 2:] - x[:, :-2], [0, 0, 1, 1])
        shrink = (right * right).addcmul_(down, down).add_(1e-8).log().mul_(-1 / 3).exp()
        gradient = torch.stack([right * shrink, down * shrink]).flatten(1)
        angles = torch.arange(self.directions // 2, device=x.device, dtype=x.dtype) * (2 * math.pi / self.directions)
        facing = (torch.stack([angles.cos(), angles.sin()], 1) @ gradient).pow(3).unflatten(1, x.shape)
        # Opposite directions share one cube: its positive part is (|c| + c) / 2, and its negative part (|c| - c) / 2.
        signed, whole_size = self._pooled(facing), self._pooled(facing.abs())
        histograms = torch.cat([whole_size + signed, whole_size - signed]).transpose(0, 1)
        return (histograms.clamp_min(0) / 2 + 1e-6).sqrt() - 1e-3

    def _pooled(self, x: Tensor) -> Tensor:
        rows = blur_matrix(x.shape[2], self.cell / 2, x)[self.cell // 2 :: self.cell]
        columns = blur_matrix(x.shape[3], self.cell / 2, x)[self.cell // 2 :: self.cell]
        return rows @ (x @ columns.T)
