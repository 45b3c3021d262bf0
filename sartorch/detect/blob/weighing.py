"""Weighing the multiscale detector's two opinions of a blob, and setting its threshold, on held-out scenes."""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect.blob.blobs import Blobs
from sartorch.detect.boxes import instances as candidates
from sartorch.detect.boxes.instances import Candidates
from sartorch.detect.boxes.nms import drop_covered
from sartorch.detect.metrics.matching import best_threshold, hits

_SECOND_SHARES = (0.75, 0.5, 0.25, 0.0)  # of the weight, tried for the second opinion; a tie goes to the earlier
_DEFAULT_THRESHOLD = 0.3  # where a typical training target scores 1; chosen on training scenes
_LEAST_OPINION = 1e-6  # a guard against division by zero
# Only a scene's best blobs are ranked, which bounds the time: so many, and so many more for each of its targets.
_BLOBS_PER_SCENE = 20
_BLOBS_PER_TARGET = 10


class HeldOut(NamedTuple):
    """A scene that the classifiers did not learn from."""

    blobs: Blobs  #: those that passed the coarse step
    opinions: Tensor  #: of those, ``[K, 2]``
    truth: Tensor  #: the labelled boxes


def opinion_units(opinions: Tensor) -> Tensor:
    """The two factors that bring the mean size of these ``opinions`` ``[K, 2]`` to 1."""
    return 1 / opinions.abs().mean(0).clamp_min(_LEAST_OPINION)


def weigh(scenes: list[HeldOut], units: Tensor) -> tuple[Tensor, Tensor]:
    """The weights and the threshold with the best F1. If ``scenes`` show nothing, the two opinions count alike."""
    best = units / 2, units.new_tensor(_DEFAULT_THRESHOLD)
    if not any(len(scene.opinions) for scene in scenes):
        return best
    best_f1 = 0.0
    targets = sum(len(scene.truth) for scene in scenes)
    for share in _SECOND_SHARES:
        weights = units * units.new_tensor([1 - share, share])
        scores = []
        correct = []
        for scene in scenes:
            found = _detections(scene, weights)
            scores.append(found.scores)
            correct.append(hits(found.boxes, scene.truth).to(found.boxes.device))
        f1, threshold = best_threshold(torch.cat(scores), torch.cat(correct), targets)
        if f1 > best_f1:
            best_f1 = f1
            best = weights, threshold
    return best


def _detections(scene: HeldOut, weights: Tensor) -> Candidates:
    """What the detector would find with these weights and no threshold."""
    scores = scene.opinions @ weights
    passed = torch.ones_like(scores, dtype=torch.bool)
    found = Candidates(scene.blobs.boxes, scores, passed, passed, scene.blobs.outlines, candidates.one_class(scores))
    most = _BLOBS_PER_SCENE + _BLOBS_PER_TARGET * len(scene.truth)
    return drop_covered(candidates.select(found, scores.argsort(descending=True)[:most]))
