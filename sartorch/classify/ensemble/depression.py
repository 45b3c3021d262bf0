"""Imitating another depression angle, by rescaling the target and its shadow along range.

Chips are the output of ``RemoveBackground``: positive on the target, and negative in its shadow.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.core.channels import for_all_channels, mean_channel
from sartorch.preprocess.smooth import gaussian_blur

_HALF_DEPTH = 1.25  # of a target along range, in its heights: it is taken to be 2.5 times as deep as high


class Layout(NamedTuple):
    """The range axis of a set of chips, and where their targets lie on it."""

    range_is_horizontal: bool
    centre: float  #: of the targets along range, in pixels


def find_layout(x: Tensor) -> Layout:
    """Range runs along the axis on which the mean shadow lies further from the mean target.

    Chips without any shadow are taken to have range down their columns, as ``FrameTarget`` leaves them.
    """
    sample = mean_channel(x[:: 1 + len(x) // 300])  # enough chips for a mean image
    target = _centroid(sample.clamp_min(0).mean(0))
    shadow = _centroid((-sample).clamp_min(0).mean(0))
    down, across = (shadow - target).abs()
    is_horizontal = (across > down) & (sample < 0).any()
    row, column, horizontal = torch.cat([target, is_horizontal[None]]).tolist()
    return Layout(range_is_horizontal=bool(horizontal), centre=column if horizontal else row)


def seen_from(x: Tensor, layout: Layout, old: float, new: float) -> Tensor:
    """Chips that were taken at a depression of ``old`` degrees, as they would look at ``new``."""
    if layout.range_is_horizontal:
        return _rescaled(x.mT, layout.centre, old, new).mT
    return _rescaled(x, layout.centre, old, new)


def _rescaled(x: Tensor, centre: float, old: float, new: float) -> Tensor:
    """Scale the target and the shadow, each by its own factor, about the row ``centre``. Range runs downward."""
    rows = torch.arange(x.shape[-2], device=x.device, dtype=x.dtype) - centre
    body = x * _target_mask(x)  # the target's own dark pixels are negative too, and move with it
    target = resampling_matrix(rows, _target_slant_range(old) / _target_slant_range(new)) @ body
    shadow = resampling_matrix(rows, _shadow_slant_range(old) / _shadow_slant_range(new)) @ (x - body)
    return target + shadow * (1 - _target_mask(target))


def _target_slant_range(depression: float) -> float:
    """The slant range that a unit of ground range takes up."""
    return math.cos(math.radians(depression))


def _shadow_slant_range(depression: float) -> float:
    """The slant range from a target's centre to the far edge of its shadow, in the target's heights."""
    tilt = math.radians(depression)
    return math.cos(tilt) * (_HALF_DEPTH + 1 / math.tan(tilt))


def resampling_matrix(rows: Tensor, factor: float) -> Tensor:
    """The matrix that gives each of ``rows`` the value at ``factor`` times its place, by linear interpolation."""
    sources = rows[:, None] * factor
    return (1 - (sources - rows).abs()).clamp_min(0)


def _target_mask(x: Tensor) -> Tensor:
    """A soft mask of the target, from 0 to 1, which it reaches where the blurred bright part is 0.25."""
    bright = gaussian_blur(mean_channel(x).clamp_min(0), sigma=2.0)
    return for_all_channels((bright / 0.25).clamp(0, 1), x)  # both numbers are empirical


def _centroid(weight: Tensor) -> Tensor:
    """The row and the column of an image's centre of mass."""
    weight = weight + 1e-12  # chips without a shadow have no weight
    rows, columns = (torch.arange(side, device=weight.device).to(weight) for side in weight.shape)
    moments = torch.stack([weight.sum(1) @ rows, weight.sum(0) @ columns])
    return moments / weight.sum()
