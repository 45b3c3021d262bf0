"""Binarising images with Otsu's threshold."""

import torch
from torch import Tensor

from sartorch.core import numerics
from sartorch.core.checks import check_float
from sartorch.core.step import PixelStep
from sartorch.preprocess.smooth import gaussian_blur


def otsu_threshold(x: Tensor, bins: int = 256) -> Tensor:
    """For each image, the bin centre that maximises the between-class variance, as ``[N, 1, 1]``."""
    pixels = x.detach().flatten(1)
    low = pixels.amin(1, keepdim=True)
    width = (pixels.amax(1, keepdim=True) - low) / bins
    index = ((pixels - low) / width.clamp_min(numerics.TINY)).long().clamp(0, bins - 1)
    counts = pixels.new_zeros(x.shape[0], bins).scatter_add(1, index, torch.ones_like(pixels))
    centres = torch.arange(bins, device=x.device) + 0.5
    best = _between_class_variance(counts.double(), centres).argmax(1, keepdim=True)
    threshold = low + width * centres[best]
    return threshold[:, :, None]


def _between_class_variance(counts: Tensor, centres: Tensor) -> Tensor:
    """Otsu's criterion, up to a factor, for a cut after each bin of the histograms ``[N, bins]``."""
    count_below = counts.cumsum(1)
    sum_below = (counts * centres).cumsum(1)
    count_all = count_below[:, -1:]
    sum_all = sum_below[:, -1:]
    count_above = count_all - count_below
    separation = sum_all * count_below - sum_below * count_all
    return separation.square() / (count_below * count_above).clamp_min(1)


class Otsu(PixelStep):
    """Otsu's threshold: 1 where a pixel exceeds ``factor`` times that of its image, else 0.

    Args:
        sigma: Smooth with a Gaussian of so many pixels first, so that speckle does not break the shape up.
        factor: Scales the threshold.

    >>> Otsu()(torch.tensor([[[1.0, 2.0, 8.0, 9.0]]]))
    tensor([[[0., 0., 1., 1.]]])
    """

    splits_channels = True
    differentiable = False

    def __init__(self, sigma: float = 0.0, factor: float = 1.0) -> None:
        super().__init__()
        self.sigma = check_float("sigma", sigma, ends="[)")
        self.factor = check_float("factor", factor)

    def _forward(self, x: Tensor) -> Tensor:
        x = gaussian_blur(x, self.sigma)
        return (x > self.factor * otsu_threshold(x)).to(x.dtype)
