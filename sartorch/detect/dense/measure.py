"""Oriented boxes measured from the pixels, for a detector whose labels were upright boxes alone."""

import torch
from torch import Tensor

from sartorch.detect.boxes.geometry import sides
from sartorch.detect.boxes.oriented import of_moments


def sample_points(boxes: Tensor, height: int, width: int) -> tuple[Tensor, Tensor]:
    """The rows ``[K, 24, 1]`` and columns ``[K, 1, 24]`` of the pixels that stand for each box of an image."""
    x, y = _offsets(boxes)
    rows = (boxes[:, 1, None, None] + y).long().clamp(0, height - 1)
    columns = (boxes[:, 0, None, None] + x).long().clamp(0, width - 1)
    return rows, columns


def _offsets(boxes: Tensor, samples: int = 24) -> tuple[Tensor, Tensor]:
    shares = (torch.arange(samples, device=boxes.device) + 0.5) / samples
    x, y = (sides(boxes)[:, :, None] * shares).unbind(1)
    return x[:, None, :], y[:, :, None]


def measure_oriented(values: Tensor, boxes: Tensor) -> Tensor:
    """The oriented box of the bright thing in each box, from the image's ``values`` at its ``sample_points``.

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
    """How much each pixel counts, out of 1: the darkest not at all, and the brightest alike."""
    reach = 0.7  # standard deviations from the mean to either of those; empirical
    least = 1e-6  # so that a flat patch counts evenly
    deviations = patches - patches.mean([1, 2], keepdim=True)
    spread = deviations.square().mean([1, 2], keepdim=True).sqrt()
    weights = (0.5 + deviations / (2 * reach * spread + least)).clamp(0, 1).square() + least
    return weights / weights.sum([1, 2], keepdim=True)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum([1, 2])
