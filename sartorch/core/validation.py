"""Scores for training samples from models that did not see them."""

from collections.abc import Iterator

import torch
from torch import Tensor

from sartorch.core.step import Step
from sartorch.errors import InputError


def rank_in_class(y: Tensor) -> Tensor:
    """Each sample's position among those of its class."""
    labels, order = y.sort(stable=True)
    counts = y.bincount()
    class_starts = counts.cumsum(0) - counts  # in the sorted order
    rank = torch.empty_like(y)
    rank[order] = torch.arange(len(y), device=y.device) - class_starts[labels]
    return rank


def folds(y: Tensor, count: int) -> Iterator[Tensor]:
    """Masks that each hold out one unbroken run of every class.

    Runs, not random draws: neighbours in a data set tend to be near copies (one scene, the next azimuth), and
    splitting them up would flatter the model.
    """
    class_sizes = y.bincount()
    count = min(count, int(class_sizes.min()))
    fold = rank_in_class(y) * count // class_sizes[y]
    return (fold == index for index in range(count))


def held_out_scores(step: Step, x: Tensor, y: Tensor, azimuth: Tensor | None, count: int) -> Tensor:
    """Each sample's scores from a clone of ``step`` that was fitted on the others of ``count`` folds."""
    if int(y.bincount().min()) < 2:
        raise InputError("Validation needs at least two samples of every class. Add samples.")
    scores = x.new_empty(len(x), int(y.max()) + 1)
    for held in folds(y, count):
        seen_azimuth = None if azimuth is None else azimuth[~held]
        held_azimuth = None if azimuth is None else azimuth[held]
        model = step.clone().fit(x[~held], y[~held], seen_azimuth)
        scores[held] = model(x[held], held_azimuth)
        del model  # so that two are never in memory together
    return scores
