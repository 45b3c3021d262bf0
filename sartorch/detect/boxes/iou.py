"""How upright boxes overlap, and keeping the best of those that do."""

import torch
from torch import Tensor

from sartorch.detect import clusters


def areas(boxes: Tensor) -> Tensor:
    """Of boxes ``[..., 4]``."""
    return (boxes[..., 2] - boxes[..., 0]) * (boxes[..., 3] - boxes[..., 1])


def shared_areas(first: Tensor, second: Tensor) -> Tensor:
    """The area that each box of ``first`` has in common with its fellow in ``second``. They broadcast."""
    sides = torch.minimum(first[..., 2:], second[..., 2:]) - torch.maximum(first[..., :2], second[..., :2])
    sides = sides.clamp_min(0)
    return sides[..., 0] * sides[..., 1]


def overlaps(first: Tensor, second: Tensor) -> Tensor:
    """Intersection over union, likewise."""
    shared = shared_areas(first, second)
    return shared / (areas(first) + areas(second) - shared)


def pairs_in_common_rows(boxes: Tensor) -> tuple[Tensor, Tensor]:
    """The positions of every two boxes that could overlap, the earlier first. A large scene has too many to try all."""
    tops, order = boxes[:, 1].contiguous().sort()
    places = torch.arange(len(boxes), device=boxes.device)
    partners = (torch.searchsorted(tops, boxes[order, 3]) - places - 1).clamp_min(0)
    upper = places.repeat_interleave(partners)
    pairs_before = partners.cumsum(0) - partners
    lower = upper + 1 + torch.arange(len(upper), device=boxes.device) - pairs_before[upper]
    return torch.minimum(order[upper], order[lower]), torch.maximum(order[upper], order[lower])


def unsuppressed(count: int, better: Tensor, worse: Tensor) -> Tensor:
    """Which of ``count`` candidates are kept, if each ``better`` one that is kept removes its ``worse`` one.

    This is what going through them in order would give. Each round settles one more link of every chain of rivals.
    """
    kept = torch.ones(count, dtype=torch.bool, device=better.device)
    settled = False
    while not settled:
        removed = worse[clusters.positions(kept[better])]
        next_kept = torch.ones_like(kept).index_fill_(0, removed, False)
        settled = torch.equal(next_kept, kept)
        kept = next_kept
    return kept
