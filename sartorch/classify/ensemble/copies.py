"""Altered copies of chips: at another depression angle, with other parts, and degraded."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.core.channels import for_all_channels, mean_channel
from sartorch.core.checks import as_real
from sartorch.core.runtime.devices import generator, generator_on
from sartorch.core.runtime.memory import batch_factor
from sartorch.preprocess.augmentation import far_end, in_clutter, range_factors, resampling_matrix
from sartorch.preprocess.extent import moments_of, offsets_from_middle
from sartorch.preprocess.filters import gaussian_blur
from sartorch.preprocess.geometry import centre_crop, windows
from sartorch.preprocess.target import shadow_direction

_IRRATIONALS = (0.6180340, 0.4142136, 0.7320508)  # their multiples spread evenly, and need no seed

#: From mild to severe: what is left of a length along range, and the least and the most amplitude of the added clutter
#: against the target's. From 17°, a depression of 30° leaves 0.91 of a length, and one of 45° leaves 0.74.
_GRADES = ((0.92, 0.08, 0.25), (0.85, 0.12, 0.4), (0.78, 0.2, 0.55), (0.72, 0.25, 0.6))


class Layout(NamedTuple):
    """The range axis of a set of chips, and where their targets lie on it."""

    range_is_horizontal: bool
    centre: float  #: of the targets along range, in pixels


def find_layout(x: Tensor) -> Layout:
    """Find the range axis: that on which the mean shadow lies further from the mean target.

    Chips without any shadow are taken to have range down their columns, as ``FrameTarget`` leaves them.
    """
    sample = mean_channel(x[:: 1 + len(x) // 300])  # enough chips for a mean image
    means = torch.stack([sample.clamp_min(0).mean(0), (-sample).clamp_min(0).mean(0)])
    moments = moments_of(means + 1e-12)  # chips without a shadow have no weight
    target, shadow = torch.cat([moments.down, moments.right], 1)[:, :, 0]
    down, across = (shadow - target).abs()
    is_horizontal = (across > down) & (sample < 0).any()
    row, column, horizontal = torch.cat([target, is_horizontal[None]]).tolist()
    height, width = x.shape[-2:]
    return Layout(bool(horizontal), centre=column + (width - 1) / 2 if horizontal else row + (height - 1) / 2)


def seen_from(x: Tensor, layout: Layout, old: float, new: float) -> Tensor:
    """Return chips that were taken at a depression of ``old`` degrees as they would look at ``new``.

    They are the output of ``RemoveBackground``: positive on the target, and negative in its shadow. Each of the two
    is scaled along range by its own factor, about the target's centre.
    """
    if layout.range_is_horizontal:
        return seen_from(x.mT, layout._replace(range_is_horizontal=False), old, new).mT
    rows = torch.arange(x.shape[-2], device=x.device, dtype=x.dtype) - layout.centre
    body = x * _target_mask(x)  # the target's own dark pixels are negative too, and move with it
    of_target, of_shadow = range_factors(old, new)
    target = resampling_matrix(rows, of_target) @ body
    shadow = resampling_matrix(rows, of_shadow) @ (x - body)
    return target + shadow * (1 - _target_mask(target))


def _target_mask(x: Tensor) -> Tensor:
    """Return a soft mask of the target, which reaches 1 where the blurred bright part is 0.25."""
    bright = gaussian_blur(mean_channel(x).clamp_min(0), sigma=2.0)
    return for_all_channels((bright / 0.25).clamp(0, 1), x)  # both numbers are empirical


def with_other_parts(x: Tensor, numbers: Tensor) -> Tensor:
    """Hide an end of each chip's target or, if the chip's number is odd, repeat it a few pixels further out.

    That imitates occlusion, or a variant with more fitted to it, such as fuel drums. The number also sets the direction
    and the size. The chip then moves as the target's centre has. Chips are the output of ``RemoveBackground`` or
    ``FrameTarget``, and the sizes here are empirical.
    """
    turn, depth, reach = ((numbers.double() * step % 1).to(x.dtype)[:, None, None] for step in _IRRATIONALS)
    down, right = (math.tau * turn).sin(), (math.tau * turn).cos()
    bright = x.clamp_min(0)
    smooth = gaussian_blur(mean_channel(bright), sigma=2.0)
    body = (smooth > 0.4 * smooth.amax((1, 2), keepdim=True)).to(x.dtype)
    end = far_end(body, down, right, deviations=0.6 + 0.7 * depth)
    part = bright * for_all_channels(end, x)

    pixels = 3 + 3 * reach
    added = _moved(part, pixels * down, pixels * right)
    is_added = (numbers % 2 == 1)[:, None, None]
    changed = torch.where(for_all_channels(is_added, x), torch.where(added > bright, added, x), x - part)
    longer = body.maximum(_moved(body * end, pixels * down, pixels * right))
    before, after = (moments_of(each + 1e-9) for each in (body, torch.where(is_added, longer, body * (1 - end))))
    return _moved(changed, before.down - after.down, before.right - after.right)


def _moved(x: Tensor, down: Tensor, right: Tensor) -> Tensor:
    """Shift each chip by whole pixels."""
    top, left = (-each.flatten().round().long() for each in (down, right))
    return windows(x, top, left, x.shape[-2], x.shape[-1])


def degraded(x: Tensor, seed: int) -> Tensor:
    """Return a degraded copy of each chip, as a steep radar gives it: foreshortened, and under brighter clutter.

    Four grades take turns. Without shadows to show the range axis, the targets keep their shape.
    """
    x = as_real(x)
    rng = generator_on(x.device, generator(seed))
    at_once = 128 * batch_factor(x.device)
    range_axis = find_range_axis(x)
    copies = torch.empty_like(x)
    for first, (length, least, most) in enumerate(_GRADES[: len(x)]):
        for part in torch.arange(first, len(x), len(_GRADES), device=x.device).split(at_once):
            chips = x[part] if range_axis is None else _foreshortened(x[part], range_axis, length)
            shares = least * (most / least) ** torch.rand(len(part), 1, 1, generator=rng, device=x.device)
            copies[part] = in_clutter(chips, shares.to(x), rng)
    return copies


def find_range_axis(x: Tensor) -> int | None:
    """Return the range axis, -2 or -1, by where the shadows fall around the chips' middle; None without shadows."""
    side = min(72, *x.shape[-2:])  # pixels that hold a vehicle and the start of its shadow
    down, right = shadow_direction(centre_crop(mean_channel(x[:: 1 + len(x) // 200]), side, side)).tolist()
    return -2 if down else -1 if right else None


def _foreshortened(x: Tensor, axis: int, length: float) -> Tensor:
    """Shrink the chips along an axis, about their middle. The rim that this frees keeps its own ground."""
    x = x.transpose(axis, -2)
    matrix = resampling_matrix(offsets_from_middle(x.shape[-2], x), 1 / length)
    return (matrix @ x + (1 - matrix.sum(1, keepdim=True)) * x).transpose(axis, -2)
