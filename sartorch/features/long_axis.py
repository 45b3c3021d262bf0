"""A vehicle's orientation, from its shape alone. Angles are in radians, clockwise from up."""

import math

import torch
from torch import Tensor

from sartorch.preprocess.smooth import gaussian_blur


def long_axis(targets: Tensor) -> Tensor:
    """``[N]``, modulo π, for chips as ``RemoveBackground`` leaves them.

    The two sides that the radar lights form an L, which pulls the area's axis toward its diagonal. So the answer is the
    direction of those sides: of the two at right angles, the one nearer that axis.
    """
    body = gaussian_blur(targets.clamp(0, 1), sigma=2.0)  # in pixels; empirical
    axis = _area_axis(body)
    sides = _side_direction(body)
    right_angle = math.pi / 2
    quarter_turns = ((axis - sides) / right_angle).round()
    return sides + quarter_turns * right_angle


def _area_axis(body: Tensor) -> Tensor:
    """The principal axis of the bright area's second moments."""
    # A pixel begins to count at one brightness and counts fully at another. Both are empirical.
    begins, full = 0.25, 0.5
    weight = body.clamp(begins, full) - begins + 1e-9  # never 0: the sum is a divisor, even in a blank chip
    weight = weight / weight.sum((1, 2), keepdim=True)
    up = -torch.arange(body.shape[1], device=body.device, dtype=body.dtype)[:, None]
    right = torch.arange(body.shape[2], device=body.device, dtype=body.dtype)
    up = up - (weight * up).sum((1, 2), keepdim=True)
    right = right - (weight * right).sum((1, 2), keepdim=True)
    covariance = (weight * up * right).sum((1, 2))
    elongation = (weight * (up * up - right * right)).sum((1, 2))
    return torch.atan2(2 * covariance, elongation + 1e-6) / 2  # atan2(0, 0) has no finite gradient


def _side_direction(body: Tensor) -> Tensor:
    """The edges' mean direction, modulo a right angle: four times their angle is the same on every side of a box."""
    rise = body[:, :-2, 1:-1] - body[:, 2:, 1:-1]
    run = body[:, 1:-1, 2:] - body[:, 1:-1, :-2]
    # Each squaring of the gradient as a complex number doubles its angle, and favours the strong edges.
    cos_twice = rise * rise - run * run
    sin_twice = 2 * rise * run
    sin_fourfold = (2 * sin_twice * cos_twice).sum((1, 2))
    cos_fourfold = (cos_twice * cos_twice - sin_twice * sin_twice).sum((1, 2))
    return torch.atan2(sin_fourfold, cos_fourfold + 1e-12) / 4  # atan2(0, 0) has no finite gradient
