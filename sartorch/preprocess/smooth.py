"""Gaussian smoothing."""

import torch
from torch import Tensor

from sartorch.core.checks import number
from sartorch.core.step import PixelStep


def blur_matrix(length: int, sigma: float, like: Tensor) -> Tensor:
    """Rows of Gaussian weights, cut at three sigma and at the image's edge, each summing to 1."""
    position = torch.arange(length, device=like.device, dtype=like.dtype)
    offset = position[:, None] - position
    weights = torch.exp(-0.5 * (offset / sigma).clamp(-4, 4) ** 2) * (offset.abs() <= int(3 * sigma + 0.5))
    return weights / weights.sum(1, keepdim=True)


def gaussian_blur(x: Tensor, sigma: float) -> Tensor:
    """Smooth the last two dimensions. At chip sizes two matrix products beat a convolution, and avoid TF32."""
    if sigma == 0:
        return x
    return blur_matrix(x.shape[-2], sigma, x) @ (x @ blur_matrix(x.shape[-1], sigma, x).T)


class GaussianSmooth(PixelStep):
    """Average speckle away with a Gaussian of ``sigma`` pixels. At the edge, only pixels inside the image count.

    >>> GaussianSmooth(1.0)(torch.ones(1, 2, 2))
    tensor([[[1., 1.],
             [1., 1.]]])
    """

    def __init__(self, sigma: float = 1.0) -> None:
        super().__init__()
        self.sigma = number("sigma", sigma, ends="[)")

    def _forward(self, x: Tensor) -> Tensor:
        return gaussian_blur(x, self.sigma)
