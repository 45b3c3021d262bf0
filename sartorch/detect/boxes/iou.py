"""Intersection over union (IoU) of upright boxes. The two arguments broadcast."""

import torch
from torch import Tensor

from sartorch.detect.boxes.geometry import areas


def intersection(first: Tensor, second: Tensor) -> Tensor:
    """The area that each box of ``first`` has in common with its fellow in ``second``."""
    sides = torch.minimum(first[..., 2:], second[..., 2:]) - torch.maximum(first[..., :2], second[..., :2])
    sides = sides.clamp_min(0)
    return sides[..., 0] * sides[..., 1]


def iou(first: Tensor, second: Tensor) -> Tensor:
    """Intersection over union."""
    shared = intersection(first, second)
    return shared / (areas(first) + areas(second) - shared)


def containment(first: Tensor, second: Tensor) -> Tensor:
    """Intersection over the smaller box's area: 1 if one lies within the other."""
    return intersection(first, second) / torch.minimum(areas(first), areas(second))


def intersecting_pairs(boxes: Tensor) -> tuple[Tensor, Tensor]:
    """The positions of every two of ``[K, 4]`` that intersect, the earlier first.

    A large scene has too many to try all, so a box is tried only against those whose top lies within its rows.
    """
    if len(boxes) == 0:
        return boxes.new_zeros(0, dtype=torch.long), boxes.new_zeros(0, dtype=torch.long)
    tops, order = boxes[:, 1].contiguous().sort()
    lefts = boxes[order, 0]
    rights = boxes[order, 2]
    places = torch.arange(len(boxes), device=boxes.device)
    partners = (torch.searchsorted(tops, boxes[order, 3]) - places - 1).clamp_min(0)
    pairs: list[Tensor] = []
    for some in places.split(1 + (1 << 21) // max(1, int(partners.max()))):  # a bound on memory
        counts = partners[some]
        upper = some.repeat_interleave(counts)
        pairs_before = (counts.cumsum(0) - counts).repeat_interleave(counts)
        lower = upper + 1 + torch.arange(len(upper), device=boxes.device) - pairs_before
        share_columns = (lefts[upper] < rights[lower]) & (lefts[lower] < rights[upper])
        pairs.append(order[torch.stack([upper, lower], 1)[share_columns]])
    found = torch.cat(pairs)
    return found.amin(1), found.amax(1)
