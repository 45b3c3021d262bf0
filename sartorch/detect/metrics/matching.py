"""Scoring detections: one is a hit when its centre lies in a labelled box that no better one has claimed."""

from typing import Any

import torch
from torch import Tensor

from sartorch.core.runtime.devices import permutation
from sartorch.detect import clusters

_NEARLY_BEST = 0.01  # an F1 this close to the best is taken to be as good
_JUST_BELOW = 1e-6  # a detection must exceed the threshold, which may otherwise equal the lowest score to keep
_LEAST_HELD_TARGETS = 20  # a threshold from fewer is chance
_MOST_HELD_GROWTH = 3  # to reach them, a small set gives up to so many times the share that was asked for


def inside(boxes: Tensor, truth: Tensor) -> Tensor:
    """``[detections, labels]``: whether the detection's centre lies in the labelled box."""
    centre = clusters.centres(boxes)[:, None]
    return ((centre >= truth[:, :2]) & (centre <= truth[:, 2:4])).all(2)


def hits(boxes: Tensor, truth: Tensor) -> Tensor:
    """Which detections are hits, given in order of falling score. Of several free boxes, each takes the nearest."""
    boxes = boxes.cpu()
    truth = truth.cpu()
    options = inside(boxes, truth)
    is_hit = options.new_zeros(len(boxes))
    claimed = options.new_zeros(len(truth))
    for index in clusters.positions(options.any(1)).tolist():
        free = clusters.positions(options[index] & ~claimed)
        if len(free):
            gaps = (clusters.centres(truth[free]) - clusters.centres(boxes[index : index + 1])).norm(dim=1)
            claimed[free[gaps.argmin()]] = True
            is_hit[index] = True
    return is_hit


def hold_out(target_counts: list[int], fraction: float, seed: int) -> list[int]:
    """Which scenes to set a threshold on: about ``fraction`` of them, or none if they have too few targets."""
    scenes = len(target_counts)
    order = permutation(scenes, seed).tolist()
    most = min(round(_MOST_HELD_GROWTH * fraction * scenes), scenes - 1)
    for count in range(int(fraction * scenes), most + 1):
        held = order[:count]
        if _LEAST_HELD_TARGETS <= sum(target_counts[index] for index in held) < sum(target_counts):
            return held
    return []


def best_threshold(scores: Tensor, correct: Tensor, targets: int) -> tuple[float, Tensor]:
    """The best F1 that a threshold gives, and the middle of the range of thresholds that are nearly as good."""
    scores, order = scores.sort(descending=True)
    found = correct[order].cumsum(0)
    detections = torch.arange(1, len(scores) + 1, device=scores.device)
    f1 = 2 * found / (detections + targets)
    good = clusters.positions(f1 >= f1.max() - _NEARLY_BEST)
    highest = scores[good[0]]
    lowest = scores[min(int(good[-1]) + 1, len(scores) - 1)]  # the first score that no good threshold keeps
    return float(f1.max()), (highest + lowest) / 2 - _JUST_BELOW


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
