"""Measuring the oriented boxes of the dense detector's targets from their pixels."""

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from sartorch.detect.boxes.geometry import centres, of_moments, sides
from sartorch.detect.boxes.instances import Instances


def sample_points(boxes: Tensor, height: int, width: int) -> tuple[Tensor, Tensor]:
    """Return the rows ``[K, 24, 1]`` and columns ``[K, 1, 24]`` at which each box of an image is sampled."""
    x, y = _offsets(boxes)
    rows = (boxes[:, 1, None, None] + y).long().clamp(0, height - 1)
    columns = (boxes[:, 0, None, None] + x).long().clamp(0, width - 1)
    return rows, columns


def _offsets(boxes: Tensor, samples: int = 24) -> tuple[Tensor, Tensor]:
    shares = (torch.arange(samples, device=boxes.device) + 0.5) / samples
    x, y = (sides(boxes)[:, :, None] * shares).unbind(1)
    return x[:, None, :], y[:, :, None]


def measure_oriented(values: Tensor, boxes: Tensor) -> Tensor:
    """Measure the oriented box of the bright object in each box, from the ``values`` at its ``sample_points``.

    This serves a detector whose labels were upright boxes alone.

    Second moments give its angle and its aspect. Its size comes from the box, which is surer of a faint bow or
    stern: the axes of an ellipse, like the sides of the box around it, are the legs of one hypotenuse at any angle.
    """
    extents = sides(boxes)
    x, y = _offsets(boxes)
    weights = _weights(values)

    x = x - _mean(x, weights)[:, None, None]
    y = y - _mean(y, weights)[:, None, None]
    lengths, widths, angles = of_moments(_mean(x * x, weights), _mean(y * y, weights), _mean(x * y, weights)).unbind(1)
    enlargement = extents.square().sum(1).sqrt() / torch.hypot(lengths, widths)
    return torch.stack([enlargement * lengths, enlargement * widths, angles], 1)


def _weights(patches: Tensor) -> Tensor:
    """Return pixel weights that sum to 1. The darkest count not at all, and the brightest alike."""
    reach = 0.7  # standard deviations from the mean to either of those; empirical
    least = 1e-6  # so that a flat patch counts evenly
    deviations = patches - patches.mean([1, 2], keepdim=True)
    spread = deviations.square().mean([1, 2], keepdim=True).sqrt()
    weights = (0.5 + deviations / (2 * reach * spread + least)).clamp(0, 1).square() + least
    return weights / weights.sum([1, 2], keepdim=True)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum([1, 2])


def with_hull_lengths(found: Instances, amplitude: Tensor, samples: int = 48) -> Instances:
    """Measure each ship's length from the ``amplitude`` along its axis. A ship with no heading keeps its own.

    A hull ends where its profile last falls to half the brightest value nearby, which is where the blurred image of
    an edge has that edge. The glow of a bright bow or stern therefore adds nothing.
    """
    main_lobe = 2.5  # pixels within which the brightest value is sought
    faintest = 0.4  # of the hull's level; what is fainter is a sidelobe, a smear or the sea
    shortest, longest = 0.8, 1.2  # of the network's length, which also knows of a dark end and of a neighbour
    lengths, widths, angles = found.oriented.unbind(1)
    steps = longest * lengths[:, None] / samples
    along = steps * (torch.arange(samples, device=steps.device) - (samples - 1) / 2)
    profiles = _profiles(amplitude, centres(found.boxes), along, widths, angles.nan_to_num(0.0))
    levels = profiles[:, samples // 5 : -(samples // 5)].clamp_min(1e-30).log().mean(1, keepdim=True).exp()
    ahead = along[:, None] - along[:, :, None]
    peaks = (profiles[:, None] * (ahead.abs() <= main_lobe)).amax(2)
    # A sample near the threshold counts in part, so that the length does not jump with rounding.
    on_hull = (profiles / torch.maximum(peaks / 2, faintest * levels) - 0.5).clamp(0, 1)[:, None]
    between_ends = torch.minimum((on_hull * (ahead >= 0)).amax(2), (on_hull * (ahead <= 0)).amax(2))
    measured = torch.maximum((steps * between_ends).sum(1), torch.maximum(shortest * lengths, widths))
    return found.replace(oriented=torch.stack([torch.where(angles.isnan(), lengths, measured), widths, angles], 1))


def _profiles(amplitude: Tensor, middles: Tensor, along: Tensor, widths: Tensor, angles: Tensor) -> Tensor:
    """Return the mean amplitude across each ship's beam, at the distances ``along`` ``[K, N]`` from its middle."""
    height, width = amplitude.shape
    across = widths[:, None, None] * (torch.arange(-3, 4, device=along.device) / 7)
    cos, sin = angles.cos()[:, None, None], angles.sin()[:, None, None]
    x = middles[:, 0, None, None] + along[:, :, None] * cos - across * sin
    y = middles[:, 1, None, None] + along[:, :, None] * sin + across * cos
    grid = torch.stack([x * (2 / width), y * (2 / height)], -1).flatten(1, 2) - 1
    values = grid_sample(amplitude[None, None], grid[None].to(amplitude.dtype), align_corners=False)
    return values.reshape(x.shape).nan_to_num(0.0).mean(2).to(along.dtype)
