"""Weighing the multiscale detector's two margins of a blob, and setting its threshold, on held-out scenes."""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect.boxes.instances import Instances
from sartorch.detect.boxes.nms import oriented_nms
from sartorch.detect.metrics.matching import best_threshold, hits


class HeldOut(NamedTuple):
    """A scene that the classifiers did not learn from."""

    candidates: Instances  #: the blobs that passed the coarse step
    margins: Tensor  #: of those, ``[K, 2]``
    targets: Instances


def weigh(scenes: list[HeldOut], units: Tensor) -> tuple[Tensor, Tensor]:
    """The weights and the threshold with the best F1. If ``scenes`` show nothing, the two margins count alike.

    ``units`` are the two factors that bring a typical training target's margins to 1.
    """
    best = units / 2, units.new_tensor(0.3)  # chosen on training scenes
    if not any(len(scene.candidates) for scene in scenes):
        return best
    best_f1 = 0.0
    targets = sum(len(scene.targets) for scene in scenes)
    for share in (0.75, 0.5, 0.25, 0.0):  # of the second margin; a tie goes to the earlier
        weights = units * units.new_tensor([1 - share, share])
        scores = []
        correct = []
        for scene in scenes:
            found = _detections(scene, weights)
            scores.append(found.scores)
            correct.append(hits(found.boxes, scene.targets.boxes).to(found.boxes.device))
        f1, threshold = best_threshold(torch.cat(scores), torch.cat(correct), targets)
        if f1 > best_f1:
            best_f1 = f1
            best = weights, threshold
    return best


def _detections(scene: HeldOut, weights: Tensor) -> Instances:
    """What the detector would find with these weights and no threshold."""
    scores = scene.margins @ weights
    best = scores.argsort(descending=True)[: 20 + 10 * len(scene.targets)]  # a bound on time
    return oriented_nms(scene.candidates.replace(scores=scores)[best])
