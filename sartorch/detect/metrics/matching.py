"""Matching by centre: a detection is a hit when its centre lies in a labelled box that no better one has claimed."""

from typing import Any

import torch
from torch import Tensor

from sartorch.detect import clusters
from sartorch.detect.boxes.geometry import centres
from sartorch.detect.boxes.iou import intersecting_pairs


def match(boxes: Tensor, truth: Tensor) -> Tensor:
    """Each detection's labelled box, or -1. They come by falling score, and each takes the nearest that is free."""
    boxes = boxes.cpu()
    truth = truth.cpu()
    detections, labels = _centred_pairs(boxes, truth)
    gaps = (centres(truth[labels]) - centres(boxes[detections])).norm(dim=1)
    matches = [-1] * len(boxes)
    claimed = set()
    for detection, _, label in sorted(zip(detections.tolist(), gaps.tolist(), labels.tolist(), strict=True)):
        if matches[detection] < 0 and label not in claimed:
            matches[detection] = label
            claimed.add(label)
    return labels.new_tensor(matches)


def _centred_pairs(boxes: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """The positions of each box and each of the others that holds its centre."""
    middles = centres(boxes)
    first, second = intersecting_pairs(torch.cat([torch.cat([middles - 1, middles + 1], 1), others]))
    is_mixed = (first < len(boxes)) & (second >= len(boxes))
    first = first[is_mixed]
    second = second[is_mixed] - len(boxes)
    holds = ((middles[first] >= others[second, :2]) & (middles[first] <= others[second, 2:])).all(1)
    return first[holds], second[holds]


def hits(boxes: Tensor, truth: Tensor) -> Tensor:
    """Which detections ``match`` a labelled box."""
    return match(boxes, truth) >= 0


def is_ignored(boxes: Tensor, correct: Tensor, ignored: Tensor) -> Tensor:
    """Which detections count neither way: they are no hits, and their centres lie in an ignored box."""
    within, _ = _centred_pairs(boxes.cpu(), ignored.cpu())
    return ~correct & torch.zeros_like(correct).index_fill_(0, within, True)


def best_threshold(scores: Tensor, correct: Tensor, targets: int, calibrated: bool = False) -> tuple[float, Tensor]:
    """The best F1 that a threshold gives, and the middle of the range of thresholds within 0.01 of it.

    For ``calibrated`` probabilities the best threshold is half that F1 (Lipton et al., 2014), which a few examples
    cannot improve on. The nearest to it in that range is then taken.
    """
    scores, order = scores.sort(descending=True)
    found = correct[order].cumsum(0)
    detections = torch.arange(1, len(scores) + 1, device=scores.device)
    f1 = 2 * found / (detections + targets)
    good = clusters.positions(f1 >= f1.max() - 0.01)
    highest = scores[good[0]]
    lowest = scores[min(int(good[-1]) + 1, len(scores) - 1)]  # the first score that no good threshold keeps
    threshold = (highest + lowest) / 2
    if calibrated:
        threshold = (f1.max() / 2).to(scores).clamp(lowest + 2e-6, highest)
    return float(f1.max()), threshold - 1e-6  # just below, or it could equal the lowest score to keep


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
