"""Non-maximum suppression (NMS) and box voting: one detection of the several that show a target.

The rules differ in which two boxes are duplicates. Each takes its boxes by falling score, and ends in ``survivors``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect import clusters
from sartorch.detect.boxes.geometry import centres, containment, contains, intersecting_pairs, iou
from sartorch.detect.boxes.instances import Instances, concatenate


def survivors(count: int, better: Tensor, worse: Tensor) -> Tensor:
    """Return which of ``count`` boxes greedy NMS keeps, if each kept ``better`` one removes its ``worse`` one.

    This is what going through them in order would give. Each round decides one more link of every chain of duplicates.
    """
    kept = torch.ones(count, dtype=torch.bool, device=better.device)
    converged = False
    while not converged:
        removed = worse[clusters.positions(kept[better])]
        next_kept = torch.ones_like(kept).index_fill_(0, removed, False)
        converged = torch.equal(next_kept, kept)
        kept = next_kept
    return kept


def nms(found: Instances, iou_threshold: float = 0.5) -> Instances:
    """Apply non-maximum suppression (NMS), whatever the classes. Unlike torchvision's, it needs torch alone.

    Args:
        found: The candidates. Those that are kept are returned by falling score.
        iou_threshold: A box is dropped if its IoU with a better one that is kept is higher.
    """
    found = found.ranked()
    better, worse = intersecting_pairs(found.boxes)
    duplicates = iou(found.boxes[better], found.boxes[worse]) > iou_threshold
    return found[survivors(len(found), better[duplicates], worse[duplicates])]


def voting_nms(found: Instances, iou_threshold: float, containment_threshold: float) -> Instances:
    """Apply NMS with box voting, which also drops a box that lies within a better one, or around it."""
    better, worse = intersecting_pairs(found.boxes)
    voted, duplicates = vote(found, better, worse, iou_threshold, containment_threshold)
    return voted[survivors(len(found), better[duplicates], worse[duplicates])].ranked()


def vote(
    found: Instances, better: Tensor, worse: Tensor, iou_threshold: float, containment_threshold: float
) -> tuple[Instances, Tensor]:
    """Return the instances after box voting among these pairs, and which pairs are duplicates. Nothing branches.

    The worse boxes that agree with one by IoU vote on its place, and the best of them raises its score.
    """
    share = 0.5  # of the best agreeing box's score, by which a score nears 1; empirical
    first, second = found.boxes[better], found.boxes[worse]
    counts = (better != worse) & (found.scores[worse] > 0)
    agree = counts & (iou(first, second) > iou_threshold)
    duplicates = agree | (counts & (containment(first, second) > containment_threshold))
    support = agree * found.scores[worse]
    votes = support.square()
    zeros = torch.zeros_like(found.scores)
    total = found.scores.square().scatter_add(0, better, votes).clamp_min(1e-30)
    pulls = [zeros.scatter_add(0, better, votes * side) for side in (second - first).unbind(1)]
    scores = found.scores + share * (1 - found.scores) * zeros.scatter_reduce(0, better, support, "amax")
    return found.replace(boxes=found.boxes + torch.stack(pulls, 1) / total[:, None], scores=scores), duplicates


def oriented_nms(found: Instances, growth: float = 1.3, margin: float = 2.0) -> Instances:
    """Apply NMS that drops a box if either of two has its centre in the other's oriented box.

    Ships in a row stay apart that way. The boxes are first enlarged by ``growth``, and by ``margin`` pixels. Both were
    chosen on training scenes.
    """
    middles = centres(found.boxes)
    zones = torch.cat([growth * found.oriented[:, :2] + 2 * margin, found.oriented[:, 2:]], 1)
    radii = torch.hypot(zones[:, :1], zones[:, 1:2]) / 2
    better, worse = intersecting_pairs(torch.cat([middles - radii, middles + radii], 1))
    offsets = middles[worse] - middles[better]
    duplicates = contains(zones[better], offsets) | contains(zones[worse], offsets)
    return found[survivors(len(found), better[duplicates], worse[duplicates])]


def point_nms(found: Instances, points: Tensor, distance: float) -> Instances:
    """Apply NMS in which two are duplicates if their ``points`` ``[K, 2]`` lie within ``distance`` along both axes."""
    better, worse = intersecting_pairs(torch.cat([points - distance / 2, points + distance / 2], 1))
    return found[survivors(len(found), better, worse)]


class Merged(NamedTuple):
    """``K`` targets, each as the polarisation that scored it highest gives it."""

    found: Instances
    best: Tensor  #: ``[K]``: the position of that polarisation
    seen: Tensor  #: ``[K, polarisations]``: whether each found it


def polarisation_nms(lists: list[Instances]) -> Merged:
    """Apply NMS across the detections of a scene's polarisations. Two boxes of one list are never duplicates."""
    found = concatenate(lists)
    origins = torch.cat([torch.full_like(each.classes, index) for index, each in enumerate(lists)])
    order = found.scores.argsort(descending=True, stable=True)
    found = found[order]
    origins = origins[order]
    seen = origins[:, None] == torch.arange(len(lists), device=origins.device)
    if len(lists) == 1:
        return Merged(found, origins, seen)

    # A pixel wider all round, as a small boat's brightest pixels differ between polarisations.
    boxes = found.boxes + found.boxes.new_tensor([-1, -1, 1, 1])
    better, worse = intersecting_pairs(boxes)
    duplicates = (containment(boxes[better], boxes[worse]) > 0.3) & (origins[better] != origins[worse])  # empirical
    better, worse = better[duplicates], worse[duplicates]
    seen[better, origins[worse]] = True
    kept = survivors(len(found), better, worse)
    return Merged(found[kept], origins[kept], seen[kept])
