"""Turned rectangles, which give a candidate its length, width and heading."""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect import clusters


class Outlines(NamedTuple):
    """``K`` rectangles. Each is centred on the box that it goes with."""

    headings: Tensor  #: ``[K]``: of the long side, in radians from the x axis toward the y axis
    half_lengths: Tensor
    half_widths: Tensor


def select_outlines(outlines: Outlines, positions: Tensor) -> Outlines:
    """The outlines at these positions."""
    return Outlines(
        headings=outlines.headings.index_select(0, positions),
        half_lengths=outlines.half_lengths.index_select(0, positions),
        half_widths=outlines.half_widths.index_select(0, positions),
    )


def join_outlines(parts: list[Outlines]) -> Outlines:
    """The outlines of one or more ``parts``, one part after the other."""
    return Outlines(
        headings=torch.cat([part.headings for part in parts]),
        half_lengths=torch.cat([part.half_lengths for part in parts]),
        half_widths=torch.cat([part.half_widths for part in parts]),
    )


def fit_outlines(offsets: Tensor, labels: Tensor, areas: Tensor) -> Outlines:
    """For each cluster of ``areas`` pixels, the filled rectangle that has the same second moments.

    ``offsets`` ``[P, 2]`` are each pixel's x and y, counted from a point near its cluster so that float32 is enough.
    """
    x = offsets[:, 0]
    y = offsets[:, 1]
    mean_x = clusters.mean(x, labels, areas)
    mean_y = clusters.mean(y, labels, areas)
    variance_x = clusters.mean(x * x, labels, areas) - mean_x**2
    variance_y = clusters.mean(y * y, labels, areas) - mean_y**2
    covariance = clusters.mean(x * y, labels, areas) - mean_x * mean_y
    return from_moments(variance_x, variance_y, covariance)


def from_moments(variance_x: Tensor, variance_y: Tensor, covariance: Tensor) -> Outlines:
    """The filled rectangles whose pixels' centres have these second moments."""
    # The variances along and across it are the covariance matrix's eigenvalues, middle ± spread.
    middle = (variance_x + variance_y) / 2
    spread = torch.hypot((variance_x - variance_y) / 2, covariance)
    nudge = 1e-4  # a round cluster has no heading, and gets a fixed one in place of what rounding would give it
    headings = torch.atan2(2 * covariance + nudge, variance_x - variance_y + 2 * nudge) / 2
    return Outlines(headings, _half_side(middle + spread), _half_side(middle - spread))


def _half_side(variance: Tensor) -> Tensor:
    """A bar of half side ``a`` has the variance ``a² / 3``: that of its pixels' centres, and a pixel's own."""
    pixel_variance = 1 / 12
    return (3 * variance.clamp_min(0) + 3 * pixel_variance).sqrt()
