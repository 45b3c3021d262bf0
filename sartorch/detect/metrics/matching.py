"""Matching by centre: a detection is a hit when its centre lies in a labelled box that no better one has claimed."""

from typing import Any

import torch
from torch import Tensor

from sartorch.detect import clusters
from sartorch.detect.boxes.geometry import centred_in, centres


def hits(boxes: Tensor, truth: Tensor) -> Tensor:
    """Which detections are hits, given in order of falling score. Of several free boxes, each takes the nearest."""
    boxes = boxes.cpu()
    truth = truth.cpu()
    options = centred_in(boxes, truth)
    is_hit = options.new_zeros(len(boxes))
    claimed = options.new_zeros(len(truth))
    for index in clusters.positions(options.any(1)).tolist():
        free = clusters.positions(options[index] & ~claimed)
        if len(free):
            gaps = (centres(truth[free]) - centres(boxes[index : index + 1])).norm(dim=1)
            claimed[free[gaps.argmin()]] = True
            is_hit[index] = True
    return is_hit


def is_ignored(boxes: Tensor, correct: Tensor, ignored: Tensor) -> Tensor:
    """Which detections count neither way: they are no hits, and their centres lie in an ignored box."""
    return ~correct & centred_in(boxes.cpu(), ignored.cpu()).any(1)


def best_threshold(scores: Tensor, correct: Tensor, targets: int) -> tuple[float, Tensor]:
    """The best F1 that a threshold gives, and the middle of the range of thresholds within 0.01 of it."""
    scores, order = scores.sort(descending=True)
    found = correct[order].cumsum(0)
    detections = torch.arange(1, len(scores) + 1, device=scores.device)
    f1 = 2 * found / (detections + targets)
    good = clusters.positions(f1 >= f1.max() - 0.01)
    highest = scores[good[0]]
    lowest = scores[min(int(good[-1]) + 1, len(scores) - 1)]  # the first score that no good threshold keeps
    return float(f1.max()), (highest + lowest) / 2 - 1e-6  # just below, or it could equal the lowest score to keep


def detection_figures(found: int, detections: int, targets: int) -> dict[str, Any]:
    """Precision, recall and F1, with the counts that they come from."""
    return {
        "precision": found / max(1, detections),
        "recall": found / max(1, targets),
        "f1": 2 * found / max(1, detections + targets),
        "found": found,
        "false_alarms": detections - found,
        "n_targets": targets,
    }
