"""Binarising images with Otsu's threshold."""

import torch
from torch import Tensor

from sartorch.core.checks import number
from sartorch.core.step import PixelStep
from sartorch.preprocess.smooth import gaussian_blur


def otsu_threshold(x: Tensor, bins: int = 256) -> Tensor:
    """For each image, the bin centre that maximises the variance between the two sides, as ``[N, 1, 1]``."""
    pixels = x.detach().flatten(1)
    low = pixels.amin(1, keepdim=True)
    width = (pixels.amax(1, keepdim=True) - low) / bins
    index = ((pixels - low) / width.clamp_min(1e-30)).long().clamp(0, bins - 1)
    counts = pixels.new_zeros(x.shape[0], bins).scatter_add(1, index, torch.ones_like(pixels)).double()
    centres = torch.arange(bins, device=x.device) + 0.5
    below, moment = counts.cumsum(1), (counts * centres).cumsum(1)
    above = below[:, -1:] - below
    between = (moment[:, -1:] * below - moment * below[:, -1:]).square() / (below * above).clamp_min(1)
    return (low + width * centres[between.argmax(1, keepdim=True)])[:, :, None]


class Otsu(PixelStep):
    """1 where a pixel exceeds ``factor`` times its image's Otsu threshold, else 0.

    Args:
        sigma: Smooth with this Gaussian first, so that speckle does not break the shape up.
        factor: Scales the threshold.

    >>> Otsu()(torch.tensor([[[1.0, 2.0, 8.0, 9.0]]]))
    tensor([[[0., 0., 1., 1.]]])
    """

    differentiable = False

    def __init__(self, sigma: float = 0.0, factor: float = 1.0) -> None:
        super().__init__()
        self.sigma, self.factor = number("sigma", sigma, ends="[)"), number("factor", factor)

    def _forward(self, x: Tensor) -> Tensor:
        x = gaussian_blur(x, self.sigma)
        return (x > self.factor * otsu_threshold(x)).to(x.dtype)
