"""What a detector has found so far, as named columns.

TorchScript compiles no methods of a named tuple, and cannot build one in a loop. So the operations are functions, and a
new field takes a line in ``select``, in ``join`` and wherever ``Candidates`` are made.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect import clusters
from sartorch.detect.boxes.oriented import Outlines, join_outlines, select_outlines

#: The score of a candidate that the fine step never judged. It is far below any that the fine step gives, so that such
#: candidates come last in ``Detector.stages``. Whether one was rejected is told by its fields, never by its score.
UNJUDGED_SCORE = -1e6


class Candidates(NamedTuple):
    """``K`` places where a target may be. Lengths are in the scene's pixels."""

    boxes: Tensor  #: ``[K, 4]``: xmin, ymin, xmax, ymax
    scores: Tensor  #: ``[K]``
    passed_coarse: Tensor  #: ``[K]`` booleans
    passed_fine: Tensor  #: likewise; those that passed both steps are the detections
    outlines: Outlines  #: turned to lie along each
    classes: Tensor  #: ``[K]``: positions among the detector's classes; zeros if it tells none apart


def one_class(scores: Tensor) -> Tensor:
    """The ``classes`` of a detector that tells none apart."""
    return torch.zeros_like(scores, dtype=torch.long)


def none(device: torch.device) -> Candidates:
    """No candidates."""
    empty = torch.zeros(0, device=device)
    return Candidates(empty.view(0, 4), empty, empty.bool(), empty.bool(), Outlines(empty, empty, empty), empty.long())


def select(found: Candidates, which: Tensor) -> Candidates:
    """The candidates that a mask marks, or those at these positions, in their order."""
    which = clusters.positions(which)
    return Candidates(
        boxes=found.boxes.index_select(0, which),
        scores=found.scores.index_select(0, which),
        passed_coarse=found.passed_coarse.index_select(0, which),
        passed_fine=found.passed_fine.index_select(0, which),
        outlines=select_outlines(found.outlines, which),
        classes=found.classes.index_select(0, which),
    )


def join(parts: list[Candidates]) -> Candidates:
    """The candidates of one or more ``parts``, one part after the other."""
    return Candidates(
        boxes=torch.cat([part.boxes for part in parts]),
        scores=torch.cat([part.scores for part in parts]),
        passed_coarse=torch.cat([part.passed_coarse for part in parts]),
        passed_fine=torch.cat([part.passed_fine for part in parts]),
        outlines=join_outlines([part.outlines for part in parts]),
        classes=torch.cat([part.classes for part in parts]),
    )


def ranked(found: Candidates) -> Candidates:
    """By falling score, and by place where scores tie, so that the order does not depend on the tiles."""
    lefts = found.boxes[:, 0]
    tops = found.boxes[:, 1]
    order = lefts.sort(stable=True).indices
    order = order[tops[order].sort(stable=True).indices]
    order = order[found.scores[order].sort(descending=True, stable=True).indices]
    return select(found, order)
