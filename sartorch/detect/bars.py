"""The length, width and heading of clusters, from their second moments."""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect import clusters


class Bars(NamedTuple):
    """For each cluster, the filled rectangle that has the same second moments."""

    headings: Tensor  #: of the long side, in radians from the x axis toward the y axis
    half_lengths: Tensor
    half_widths: Tensor


def fit_bars(offsets: Tensor, labels: Tensor, areas: Tensor) -> Bars:
    """The bars of clusters of ``areas`` pixels.

    ``offsets`` ``[P, 2]`` are each pixel's x and y, counted from a point near its cluster so that float32 is enough.
    """
    x = offsets[:, 0]
    y = offsets[:, 1]
    mean_x = clusters.mean(x, labels, areas)
    mean_y = clusters.mean(y, labels, areas)
    variance_x = clusters.mean(x * x, labels, areas) - mean_x**2
    variance_y = clusters.mean(y * y, labels, areas) - mean_y**2
    covariance = clusters.mean(x * y, labels, areas) - mean_x * mean_y
    # The variances along and across the bar are the covariance matrix's eigenvalues, middle ± spread.
    middle = (variance_x + variance_y) / 2
    spread = torch.hypot((variance_x - variance_y) / 2, covariance)
    nudge = 1e-4  # a round cluster has no heading, and gets a fixed one in place of what rounding would give it
    headings = torch.atan2(2 * covariance + nudge, variance_x - variance_y + 2 * nudge) / 2
    return Bars(headings, _half_side(middle + spread), _half_side(middle - spread))


def _half_side(variance: Tensor) -> Tensor:
    """A bar of half side ``a`` has the variance ``a² / 3``: that of its pixels' centres, and a pixel's own."""
    pixel_variance = 1 / 12
    return (3 * variance.clamp_min(0) + 3 * pixel_variance).sqrt()
