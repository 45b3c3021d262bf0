"""What a detector has found so far, as named columns.

TorchScript compiles no methods of a named tuple, nor a loop over its fields. So the operations are functions, and a new
field takes a line in ``select``, in ``join`` and wherever ``Candidates`` are made.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect import clusters

#: The score of a candidate that the fine step never judged. It is far below any that the fine step gives, so that such
#: candidates come last in ``Detector.stages``. Whether one was rejected is told by its fields, never by its score.
UNJUDGED_SCORE = -1e6


class Candidates(NamedTuple):
    """``K`` places where a target may be. Lengths are in the scene's pixels.

    Each has an upright box and, about the same centre, an outline: a rectangle that is turned to lie along it.
    """

    boxes: Tensor  #: ``[K, 4]``: xmin, ymin, xmax, ymax
    scores: Tensor  #: ``[K]``, as are the rest
    passed_coarse: Tensor  #: booleans
    passed_fine: Tensor  #: booleans; those that passed both steps are the detections
    headings: Tensor  #: of the outline's long side, in radians from the x axis toward the y axis
    half_lengths: Tensor
    half_widths: Tensor


def from_boxes(boxes: Tensor, scores: Tensor, passed_coarse: Tensor, passed_fine: Tensor) -> Candidates:
    """The candidates of a detector that measures no outline, so that the box stands for it."""
    sides = clusters.sides(boxes)
    taller_than_wide = sides[:, 1] > sides[:, 0]
    return Candidates(
        boxes=boxes,
        scores=scores,
        passed_coarse=passed_coarse,
        passed_fine=passed_fine,
        headings=taller_than_wide.to(boxes.dtype) * (math.pi / 2),
        half_lengths=sides.amax(1) / 2,
        half_widths=sides.amin(1) / 2,
    )


def select(found: Candidates, which: Tensor) -> Candidates:
    """The candidates that a mask marks, or those at these positions, in their order."""
    which = clusters.positions(which)
    return Candidates(
        boxes=found.boxes.index_select(0, which),
        scores=found.scores.index_select(0, which),
        passed_coarse=found.passed_coarse.index_select(0, which),
        passed_fine=found.passed_fine.index_select(0, which),
        headings=found.headings.index_select(0, which),
        half_lengths=found.half_lengths.index_select(0, which),
        half_widths=found.half_widths.index_select(0, which),
    )


def join(parts: list[Candidates]) -> Candidates:
    """The candidates of one or more ``parts``, one part after the other."""
    return Candidates(
        boxes=torch.cat([part.boxes for part in parts]),
        scores=torch.cat([part.scores for part in parts]),
        passed_coarse=torch.cat([part.passed_coarse for part in parts]),
        passed_fine=torch.cat([part.passed_fine for part in parts]),
        headings=torch.cat([part.headings for part in parts]),
        half_lengths=torch.cat([part.half_lengths for part in parts]),
        half_widths=torch.cat([part.half_widths for part in parts]),
    )


def ranked(found: Candidates) -> Candidates:
    """By falling score, and by place where scores tie, so that the order does not depend on the tiles."""
    lefts = found.boxes[:, 0]
    tops = found.boxes[:, 1]
    order = lefts.sort(stable=True).indices
    order = order[tops[order].sort(stable=True).indices]
    order = order[found.scores[order].sort(descending=True, stable=True).indices]
    return select(found, order)
