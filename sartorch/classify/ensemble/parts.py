"""Imitating a target with a part hidden, or with a part more, such as fuel drums.

Chips are the output of ``RemoveBackground`` or ``FrameTarget``. The numbers are empirical.
"""

import math

import torch
from torch import Tensor

from sartorch.core.channels import for_all_channels, mean_channel
from sartorch.preprocess.crop import windows
from sartorch.preprocess.extent import moments_of, offsets_from_middle
from sartorch.preprocess.smooth import gaussian_blur

_IRRATIONALS = (0.6180340, 0.4142136, 0.7320508)  # their multiples spread evenly, and need no seed


def with_other_parts(x: Tensor, numbers: Tensor) -> Tensor:
    """Each chip with an end of its target taken away or, if its number is odd, repeated a few pixels further out.

    The number also sets the direction and the size. The chip then moves as the target's centre has.
    """
    turn, depth, reach = ((numbers.double() * step % 1).to(x.dtype)[:, None, None] for step in _IRRATIONALS)
    down, right = (math.tau * turn).sin(), (math.tau * turn).cos()
    bright = x.clamp_min(0)
    smooth = gaussian_blur(mean_channel(bright), sigma=2.0)
    body = (smooth > 0.4 * smooth.amax((1, 2), keepdim=True)).to(x.dtype)
    end = _end(body, down, right, deviations=0.6 + 0.7 * depth)
    part = bright * for_all_channels(end, x)

    pixels = 3 + 3 * reach
    added = _moved(part, pixels * down, pixels * right)
    is_added = (numbers % 2 == 1)[:, None, None]
    changed = torch.where(for_all_channels(is_added, x), torch.where(added > bright, added, x), x - part)
    longer = body.maximum(_moved(body * end, pixels * down, pixels * right))
    before, after = (moments_of(each + 1e-9) for each in (body, torch.where(is_added, longer, body * (1 - end))))
    return _moved(changed, before.down - after.down, before.right - after.right)


def _end(body: Tensor, down: Tensor, right: Tensor, deviations: Tensor) -> Tensor:
    """A soft mask of what lies in this direction, beyond so many of the body's standard deviations."""
    moments = moments_of(body + 1e-9)
    rows = offsets_from_middle(body.shape[1], body)[:, None] - moments.down
    columns = offsets_from_middle(body.shape[2], body) - moments.right
    variance = (
        down**2 * moments.down_variance + 2 * down * right * moments.covariance + right**2 * moments.across_variance
    )
    return (rows * down + columns * right - deviations * variance.sqrt()).clamp(0, 1)


def _moved(x: Tensor, down: Tensor, right: Tensor) -> Tensor:
    """By whole pixels."""
    top, left = (-each.flatten().round().long() for each in (down, right))
    return windows(x, top, left, x.shape[-2], x.shape[-1])
