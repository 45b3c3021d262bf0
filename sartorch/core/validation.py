"""Cross-validation: stratified and grouped folds, and out-of-fold scores."""

from collections.abc import Iterator

import torch
from torch import Tensor

from sartorch.core.checks import as_real
from sartorch.core.groups import Grouping, groups_of
from sartorch.core.runtime.precision import full_precision
from sartorch.core.step import Step
from sartorch.errors import InputError


def rank_in_class(y: Tensor) -> Tensor:
    """Return each sample's position among those of its class."""
    labels, order = y.sort(stable=True)
    class_starts = torch.searchsorted(labels, labels)  # in the sorted order
    rank = torch.empty_like(y)
    rank[order] = torch.arange(len(y), device=y.device) - class_starts
    return rank


def first_of_each(groups: Tensor) -> Tensor:
    """Return a mask of each group's first sample."""
    return rank_in_class(groups) == 0


def stratified_subsample(y: Tensor, count: int) -> Tensor:
    """Return a mask of about ``count`` samples: an evenly spread share of each class, and more of the small ones."""
    class_sizes = y.bincount()
    least = max(2, count // (4 * len(class_sizes)))  # a quarter of an equal share
    wanted = (class_sizes * count // len(y)).clamp_min(least)[y]
    sizes = class_sizes[y]
    return rank_in_class(y) * wanted % sizes < wanted


def at_most_about(count: int, y: Tensor) -> Tensor | slice:
    """Return the positions of a ``stratified_subsample``, or a slice of all samples if there are no more than that."""
    return slice(None) if len(y) <= count else stratified_subsample(y, count).nonzero()[:, 0]


def folds(y: Tensor, count: int, groups: Tensor | None = None) -> Iterator[Tensor]:
    """Yield the masks of a stratified k-fold. Each holds out one unbroken run of every class, or whole ``groups``.

    Runs, not random draws: neighbours in a data set tend to be near duplicates (one scene, the next azimuth), and
    splitting them up would flatter the model.
    """
    if groups is not None:
        return _group_folds(y, groups, count)
    class_sizes = y.bincount()
    count = min(count, int(class_sizes.min()))
    fold = rank_in_class(y) * count // class_sizes[y]
    return (fold == index for index in range(count))


def out_of_fold_scores(
    step: Step, x: Tensor, y: Tensor, azimuth: Tensor | None, count: int, groups: Tensor | None = None
) -> Tensor:
    """Return each sample's scores from a clone of ``step`` that was fitted on the others of ``count`` folds."""
    if int(y.bincount().min()) < 2:
        raise InputError("Validation needs at least two samples of every class. Add samples.")
    return _cross_validated(step, x, y, azimuth, folds(y, count, groups), groups)


def fit_and_validate(step: Step, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping) -> Tensor:
    """Fit a classifier on all samples, and return each one's scores from a fit that saw none of its group.

    A row is NaN where a classifier spared itself the work.
    """
    with full_precision(x.device):
        return validate_within(step, *step._training_data(x, y, azimuth), grouping)


def validate_within(step: Step, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping) -> Tensor:
    """Do ``fit_and_validate`` as part of another step's fit, which has checked the values and numbered the classes.

    Checking them again would wait for a GPU at each level of an ensemble.
    """
    x = step._converted_samples(x)
    azimuth = step._angles(azimuth, len(x), x.device)
    scores = step._fit_and_validate(x, y, azimuth, grouping)
    if scores is None:  # it has no closed form
        scores = _cross_validated(step, x, y, azimuth, _group_folds(y, grouping.together(), count=5), grouping.groups)
        step._fit_within(x, y, azimuth, grouping.groups)
    else:
        step._mark_fitted(x)
    return scores


def _group_folds(y: Tensor, groups: Tensor, count: int) -> Iterator[Tensor]:
    """Yield folds of whole groups. A group counts to its first sample's class, and is in none if a class needs it."""
    firsts = first_of_each(groups)
    labels = y[firsts]
    fold_of_group = torch.empty(int(groups.max()) + 1, dtype=torch.long, device=y.device)
    fold_of_group[groups[firsts]] = rank_in_class(labels) * count // labels.bincount()[labels]
    for label in y.unique().tolist():
        own_groups = groups[y == label]
        if len(fold_of_group[own_groups].unique()) == 1:
            fold_of_group[own_groups[0]] = -1
    fold = fold_of_group[groups]
    return (fold == index for index in fold[fold >= 0].unique().tolist())


def _cross_validated(
    step: Step, x: Tensor, y: Tensor, azimuth: Tensor | None, masks: Iterator[Tensor], groups: Tensor | None
) -> Tensor:
    """Score the samples under each mask with a clone that was fitted on the rest. One under no mask gets zeros."""
    scores = as_real(x[:0]).new_zeros(len(x), int(y.max()) + 1)
    for held in masks:
        seen_azimuth, held_azimuth = (None, None) if azimuth is None else (azimuth[~held], azimuth[held])
        model = step.clone()._fit_within(x[~held], y[~held], seen_azimuth, groups_of(groups, ~held))
        scores[held] = model(x[held], held_azimuth)
        del model  # so that two are never in memory together
    return scores
