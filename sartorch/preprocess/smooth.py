"""Gaussian smoothing."""

import torch
from torch import Tensor

from sartorch.core.checks import number
from sartorch.core.step import PixelStep


def blur_matrix(length: int, sigma: float, like: Tensor) -> Tensor:
    """Rows of Gaussian weights, cut at three sigma and at the image's edge, each summing to 1."""
    position = torch.arange(length, device=like.device, dtype=like.dtype)
    offset = position[:, None] - position
    radius = int(3 * sigma + 0.5)  # to the nearest pixel
    far = 4  # sigmas; weights beyond it are cut or negligible, and would become denormal numbers, which are slow
    sigmas = (offset / sigma).clamp(-far, far)
    weights = torch.exp(-0.5 * sigmas**2) * (offset.abs() <= radius)
    return weights / weights.sum(1, keepdim=True)


def gaussian_blur(x: Tensor, sigma: float) -> Tensor:
    """Smooth the last two dimensions. At chip sizes two matrix products beat a convolution, and avoid TF32."""
    if sigma == 0:
        return x
    down = blur_matrix(x.shape[-2], sigma, x)
    across = blur_matrix(x.shape[-1], sigma, x)
    return down @ (x @ across.T)


class GaussianSmooth(PixelStep):
    """Average speckle away with a Gaussian. At the edge, only pixels inside the image count.

    Args:
        sigma: The Gaussian's standard deviation, in pixels. 0 changes nothing.

    >>> GaussianSmooth(1.0)(torch.ones(1, 2, 2))
    tensor([[[1., 1.],
             [1., 1.]]])
    """

    def __init__(self, sigma: float = 1.0) -> None:
        super().__init__()
        self.sigma = number("sigma", sigma, ends="[)")

    def _forward(self, x: Tensor) -> Tensor:
        return gaussian_blur(x, self.sigma)
