"""Scoring detections: one is a hit when its centre lies in a labelled box that no better one has claimed."""

from typing import Any

import torch
from torch import Tensor

from sartorch.detect import clusters


def inside(boxes: Tensor, truth: Tensor) -> Tensor:
    """``[detections, labels]``: whether the detection's centre lies in the labelled box."""
    centre = clusters.centres(boxes)[:, None]
    return ((centre >= truth[:, :2]) & (centre <= truth[:, 2:4])).all(2)


def hits(boxes: Tensor, truth: Tensor) -> Tensor:
    """Which detections are hits, given in order of falling score. Of several free boxes, each takes the nearest."""
    boxes, truth = boxes.cpu(), truth.cpu()
    options = inside(boxes, truth)
    result, claimed = options.new_zeros(len(boxes)), options.new_zeros(len(truth))
    for index in options.any(1).nonzero()[:, 0].tolist():
        free = (options[index] & ~claimed).nonzero()[:, 0]
        if len(free):
            gaps = (clusters.centres(truth[free]) - clusters.centres(boxes[index : index + 1])).norm(dim=1)
            result[index] = claimed[free[gaps.argmin()]] = True
    return result


def best_threshold(scores: Tensor, correct: Tensor, targets: int) -> tuple[float, Tensor]:
    """The best F1 that a threshold gives, and the middle of the range of thresholds that come within 0.01 of it."""
    scores, order = scores.sort(descending=True)
    f1 = 2 * correct[order].cumsum(0) / (torch.arange(1, len(scores) + 1, device=scores.device) + targets)
    good = (f1 >= f1.max() - 0.01).nonzero()[:, 0]
    return float(f1.max()), (scores[good[0]] + scores[min(int(good[-1]) + 1, len(scores) - 1)]) / 2 - 1e-6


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
