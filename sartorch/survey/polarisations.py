"""One list of targets from the lists of a scene's polarisations."""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect import Found
from sartorch.detect.boxes.iou import areas, pairs_in_common_rows, shared_areas, unsuppressed

_SLACK = 1  # pixels around each box, as a small boat's brightest pixels differ between polarisations
_SAME_TARGET = 0.3  # of the smaller box, that lies within the other; empirical


class Joined(NamedTuple):
    """``K`` targets, each as the polarisation that scored it highest gives it."""

    found: Found
    best: Tensor  #: ``[K]``: the position of that polarisation
    seen: Tensor  #: ``[K, polarisations]``: whether each found it


def join(lists: list[Found]) -> Joined:
    """Detections that overlap are one target, unless the same polarisation gave both."""
    layers = torch.cat([torch.full((len(each.boxes),), index) for index, each in enumerate(lists)])
    columns = [torch.cat(column).cpu() for column in zip(*lists, strict=True)]
    order = Found(*columns).scores.argsort(descending=True, stable=True)
    found = Found(*(column[order] for column in columns))
    layers = layers[order]
    seen = layers[:, None] == torch.arange(len(lists))
    if len(lists) == 1:
        return Joined(found, layers, seen)

    boxes = found.boxes + _SLACK * found.boxes.new_tensor([-1, -1, 1, 1])
    better, worse = pairs_in_common_rows(boxes)
    smaller = torch.minimum(areas(boxes[better]), areas(boxes[worse]))
    same = (shared_areas(boxes[better], boxes[worse]) > _SAME_TARGET * smaller) & (layers[better] != layers[worse])
    better, worse = better[same], worse[same]
    seen[better, layers[worse]] = True
    kept = unsuppressed(len(boxes), better, worse)
    return Joined(Found(*(column[kept] for column in found)), layers[kept], seen[kept])
