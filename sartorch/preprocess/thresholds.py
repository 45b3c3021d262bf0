"""Steps that cut each chip at levels of its own: Otsu's threshold, a CFAR threshold, and two quantiles."""

import math

import torch
from torch import Tensor

from sartorch.core import numerics
from sartorch.core.channels import channels_as_chips, for_all_channels, mean_channel, regrouped
from sartorch.core.checks import check_float
from sartorch.core.linalg.ranks import kth_highest
from sartorch.core.step import PixelStep
from sartorch.errors import InputError
from sartorch.preprocess.filters import gaussian_blur
from sartorch.preprocess.target import root


def otsu_threshold(x: Tensor, bins: int = 256) -> Tensor:
    """Return each image's bin centre that maximises the between-class variance, as ``[N, 1, 1]``."""
    pixels = x.detach().flatten(1)
    low = pixels.amin(1, keepdim=True)
    width = (pixels.amax(1, keepdim=True) - low) / bins
    index = ((pixels - low) / width.clamp_min(numerics.TINY)).long().clamp(0, bins - 1)
    counts = pixels.new_zeros(x.shape[0], bins).scatter_add(1, index, torch.ones_like(pixels))
    centres = torch.arange(bins, device=x.device) + 0.5
    # Otsu's criterion, up to a factor, for a cut after each bin.
    count_below, sum_below = counts.double().cumsum(1), (counts.double() * centres).cumsum(1)
    count_all, sum_all = count_below[:, -1:], sum_below[:, -1:]
    separation = sum_all * count_below - sum_below * count_all
    variance = separation.square() / (count_below * (count_all - count_below)).clamp_min(1)
    return (low + width * centres[variance.argmax(1, keepdim=True)])[:, :, None]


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


def rayleigh_factor(pfa: float) -> float:
    """Return the multiple of the mean that Rayleigh amplitude exceeds with probability ``pfa``."""
    return math.sqrt(-4 * math.log(pfa) / math.pi)


class SuppressClutter(PixelStep):
    """CFAR clutter suppression: set to zero each pixel at or below ``sqrt(-4 ln(pfa) / π)`` times the clutter's mean.

    Args:
        pfa: The share of Rayleigh clutter pixels that survive.
        border: Width of the frame in which the clutter is measured, as a share of the chip's side.

    >>> chip = torch.ones(1, 9, 9)
    >>> chip[0, 4, 4] = 10
    >>> SuppressClutter()(chip).sum()
    tensor(10.)
    """

    splits_channels = True

    def __init__(self, pfa: float = 0.01, border: float = 0.125) -> None:
        super().__init__()
        self.pfa = check_float("pfa", pfa, 0, 1)
        self.border = check_float("border", border, 0, 0.5)

    def _forward(self, x: Tensor) -> Tensor:
        rows, columns = max(1, int(x.shape[1] * self.border)), max(1, int(x.shape[2] * self.border))
        sides = x[:, rows:-rows]
        frame = [x[:, :rows], x[:, -rows:], sides[:, :, :columns], sides[:, :, -columns:]]
        clutter = torch.cat([part.flatten(1) for part in frame], 1).mean(1)
        return x * (x > rayleigh_factor(self.pfa) * clutter[:, None, None])


class QuantileStretch(PixelStep):
    """Percentile stretch of the smoothed root of amplitude: 0 up to one quantile, 1 at another, and at most 1.5.

    The same share of every chip shows, however little its target stands out. No outline has to be found.

    Args:
        low: The share of the pixels that become 0.
        high: The share that stay under 1.
        sigma: The width of the Gaussian that averages speckle first, in pixels.
    """

    takes_channels = True

    def __init__(self, low: float = 0.8, high: float = 0.97, sigma: float = 1.2) -> None:
        super().__init__()
        self.low = check_float("low", low, 0, 1)
        self.high = check_float("high", high, 0, 1)
        if self.low >= self.high:
            raise InputError(f"low must be under high, got {low} and {high}.")
        self.sigma = check_float("sigma", sigma, ends="[)")

    def _forward(self, x: Tensor) -> Tensor:
        smooth = gaussian_blur(root(x), self.sigma)
        raised = smooth - regrouped(_quantile(channels_as_chips(smooth), self.low), x)
        least_span = 0.01 * mean_channel(smooth).mean((1, 2), keepdim=True)  # a chip may be flat
        span = _quantile(mean_channel(raised), self.high).maximum(least_span)
        ceiling = 1.5  # so that a clipped copy of a chip looks much like the whole one
        return (raised / for_all_channels(span, x)).clamp(0, ceiling)


def _quantile(smooth: Tensor, share: float) -> Tensor:
    """Return a quantile of each smoothed chip, ``[N, 1, 1]``, from one pixel in four."""
    sample = smooth[:, ::2, ::2].flatten(1)
    return kth_highest(sample, max(1, int((1 - share) * sample.shape[1])))[:, None, None]
