"""Gaussian smoothing."""

from functools import lru_cache

import torch
from torch import Tensor

from sartorch.core.checks import check_float, is_eager
from sartorch.core.linalg.products import product
from sartorch.core.step import PixelStep


def blur_matrix(length: int, sigma: float, like: Tensor) -> Tensor:
    """Rows of Gaussian weights, cut at three sigma and at the image's edge, each summing to 1. Do not change them."""
    if not torch.jit.is_scripting():  # noqa: SIM102 - TorchScript skips only a test that stands alone
        if is_eager(like) and length <= 256:  # pixels; a bound on the memory of the cache
            return _cached_blur_matrix(length, sigma, like.dtype, like.device)
    return _blur_matrix(length, sigma, like.dtype, like.device)


@lru_cache(maxsize=64)
def _cached_blur_matrix(length: int, sigma: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Making it anew for each chunk of chips takes as long as using it."""
    with torch.inference_mode(False):
        return _blur_matrix(length, sigma, dtype, device)


def _blur_matrix(length: int, sigma: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    position = torch.arange(length, device=device, dtype=dtype)
    offset = position[:, None] - position
    sigmas = (offset / sigma).clamp(-4, 4)  # weights beyond are cut or negligible, and would be slow denormal numbers
    weights = torch.exp(-0.5 * sigmas**2) * (offset.abs() <= _radius(sigma))
    return weights / weights.sum(1, keepdim=True)


def _radius(sigma: float) -> int:
    """Three sigma, to the nearest pixel."""
    return int(3 * sigma + 0.5)


def gaussian_blur(x: Tensor, sigma: float) -> Tensor:
    """Smooth the last two dimensions. At chip sizes two matrix products beat a convolution, and avoid TF32."""
    if _radius(sigma) == 0:
        return x
    down = blur_matrix(x.shape[-2], sigma, x)
    across = blur_matrix(x.shape[-1], sigma, x)
    return down @ product(x.flatten(0, -2), across.T).view(x.shape)


class GaussianSmooth(PixelStep):
    """Gaussian filter, which averages speckle away. At the edge, only pixels inside the image count.

    Args:
        sigma: The Gaussian's standard deviation, in pixels. 0 changes nothing.

    >>> GaussianSmooth(1.0)(torch.ones(1, 2, 2))
    tensor([[[1., 1.],
             [1., 1.]]])
    """

    splits_channels = True

    def __init__(self, sigma: float = 1.0) -> None:
        super().__init__()
        self.sigma = check_float("sigma", sigma, ends="[)")

    def _forward(self, x: Tensor) -> Tensor:
        return gaussian_blur(x, self.sigma)
