"""Segmentation masks: where the target, its shadow and the ground (the background clutter) are in a chip.

Lengths are in pixels. The numbers here follow from no formula: unless a comment says otherwise, they were chosen on
MSTAR's training chips, which show vehicles at about 0.2 m a pixel. A model file does not hold them, so a change to one
changes the answers of stored models.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from sartorch.core import numerics
from sartorch.core.checks import exporting
from sartorch.core.linalg.ranks import kth_highest, place_of_highest, row_medians
from sartorch.preprocess.smooth import gaussian_blur


class Levels(NamedTuple):
    """How bright the parts of each chip are, each ``[N, 1, 1]``."""

    ground: Tensor
    target: Tensor  #: always above ``ground``


def root(x: Tensor) -> Tensor:
    """The square root of amplitude, in which speckle is nearly symmetric."""
    return x.clamp_min(numerics.TINY).sqrt()


def half_size(x: Tensor) -> Tensor:
    """The means of 2 × 2 pixels in ``[N, H, W]``. An odd side's last row or column stands alone."""
    if exporting() or x.shape[1] % 2 == 1 or x.shape[2] % 2 == 1:
        return avg_pool2d(x, 2, ceil_mode=True)
    rows = x[:, ::2] + x[:, 1::2]  # several times as fast as pooling
    return (rows[:, :, ::2] + rows[:, :, 1::2]).mul_(0.25)


def despeckled(roots: Tensor) -> Tensor:
    """The output of ``root`` with its speckle averaged away, as the levels and the masks expect it."""
    return gaussian_blur(roots, sigma=2.0)


def median_level(smooth: Tensor) -> Tensor:
    """``[N, 1, 1]``: the median of each smoothed chip."""
    return row_medians(_quarter(smooth).flatten(1))[:, None, None]


def chip_levels(smooth: Tensor, area: int) -> Levels:
    """The ground's level in smoothed chips ``[N, H, W]``, and the level that their brightest ``area`` pixels reach."""
    sample = _quarter(smooth)
    return _levels(smooth, sample, area // 4)


def target_mask(height: Tensor, threshold: float) -> Tensor:
    """``[N, H, W]``: 1 on the target and 0 off it, with a soft edge.

    Args:
        height: The smoothed chips, scaled from 0 at the ground's level to 1 at the target's.
        threshold: The height at which the target begins.
    """
    raised = ((height - threshold) * 10.0).clamp(0, 1)  # fully at a tenth above the threshold
    # Faint parts count only near strong ones, which leaves out the ground's own bright patches.
    strong = _soft_step(height, start=0.6)
    parts = raised * _soft_dilation(strong, sigma=6.0, gain=30.0)
    return _soft_dilation(parts, sigma=3.0, gain=2.5)  # joins the parts, and adds a margin


def shadow_mask(smooth: Tensor, ground: Tensor) -> Tensor:
    """``[N, H, W]``: 1 in the shadow and 0 outside it, with a soft edge.

    Args:
        smooth: The smoothed chips.
        ground: Their ground's level, ``[N, 1, 1]``.
    """
    dark_below = 0.8  # of the ground's level
    steepness = 5.0  # fully dark a fifth lower, at 0.6
    dark = (steepness * dark_below - smooth * (steepness / ground)).clamp(0, 1)
    # Dark spots count only near a large dark area, which leaves out speckle.
    dark_share = gaussian_blur(dark, sigma=3.0)
    mostly_dark = _soft_step(dark_share, start=0.5)
    return dark * _soft_dilation(mostly_dark, sigma=4.0, gain=15.0)


def target_centre(x: Tensor, reach: int) -> Tensor:
    """``[N, 2]``: the row and column of the middle of the bright object within ``reach`` pixels of the centre."""
    halved = half_size(x.detach())  # half size is fine enough
    smooth = gaussian_blur(root(halved), sigma=1.0)
    rows = _full_size_positions(smooth.shape[1], x)
    columns = _full_size_positions(smooth.shape[2], x)
    central = _within_reach(rows, x.shape[1], reach)[:, None] & _within_reach(columns, x.shape[2], reach)

    # Start at the brightest area, which a wide blur tells from the brightest scatterer.
    brightness = gaussian_blur(smooth, sigma=2.3) * central
    peak = place_of_highest(brightness.flatten(1))
    row = rows[torch.div(peak, columns.shape[0], rounding_mode="floor")]
    column = columns[peak % columns.shape[0]]

    # Move to the centroid of the silhouette around that point, and once more from there.
    silhouette = _silhouette(smooth, central)
    for _ in range(2):
        down = (rows - row[:, None]).square()
        across = (columns - column[:, None]).square()
        near = down[:, :, None] + across[:, None] < 28**2  # a radius that holds a vehicle
        weight = silhouette * near
        weight = weight / weight.sum((1, 2), keepdim=True)
        row = weight.sum(2) @ rows
        column = weight.sum(1) @ columns
    return torch.stack([row, column], 1)


def _quarter(smooth: Tensor) -> Tensor:
    """One pixel in four, which is sample enough of a smoothed image."""
    return smooth[:, ::2, ::2]


def _levels(smooth: Tensor, candidates: Tensor, count: int) -> Levels:
    """The median of ``smooth`` for the ground, and the ``count``-th highest of ``candidates`` for the target."""
    ground = median_level(smooth)
    pixels = candidates.flatten(1)
    most = max(1, pixels.shape[1] // 16)  # in a small chip, more would reach down to the ground
    target = kth_highest(pixels, min(count, most))[:, None, None]
    return Levels(ground, torch.maximum(target, 1.02 * ground))  # callers divide by the difference, even if it is flat


def _soft_step(x: Tensor, start: float) -> Tensor:
    """A soft ``x > start``: 0 up to ``start``, and 1 from a tenth above it."""
    return (x * 10.0 - start * 10.0).clamp(0, 1)


def _soft_dilation(marks: Tensor, sigma: float, gain: float) -> Tensor:
    """1 where the marks fill ``1 / gain`` of a Gaussian window, fading to 0 farther off."""
    return (gain * gaussian_blur(marks, sigma)).clamp(0, 1)


def _full_size_positions(count: int, like: Tensor) -> Tensor:
    """Where each pixel along a halved axis lies on the full one: between the two that it averages."""
    return 2 * torch.arange(count, device=like.device, dtype=like.dtype) + 0.5


def _within_reach(positions: Tensor, length: int, reach: int) -> Tensor:
    """Which halved pixels cover a place within ``reach`` of the middle of an axis of ``length``."""
    middle = (length - 1) / 2
    return (positions - middle).abs() <= reach + 1


def _silhouette(smooth: Tensor, central: Tensor) -> Tensor:
    """Weights for a centroid. They saturate, so that it is the shape's and not that of the strongest scatterer."""
    levels = _levels(smooth, smooth * central, count=38)  # halved pixels; about 150 at full size
    height = (smooth - levels.ground) / (levels.target - levels.ground)
    return (height - 0.4).clamp(1e-6, 0.3)  # never 0: the sum is a divisor, even where nothing stands out
