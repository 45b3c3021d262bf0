"""Incremental learning: a fitted recogniser learns more chips and classes, without the chips that it learnt before.

Kernel ridge regression answers from its training samples, so each member already keeps their compressed features.
An update adds those of the new chips, and solves again. The steps before the regression stay as they were fitted.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from sartorch.classify.ensemble.augmentation import AugmentingWrapper, TestTimeAugmentation
from sartorch.classify.ensemble.stacking import Member, StackingEnsemble, path_through
from sartorch.classify.ensemble.weighting import closeness_terms, fit_weights
from sartorch.classify.kernel_ridge import KernelRidge
from sartorch.classify.scores import centred_scores
from sartorch.classify.wrappers import Calibrated
from sartorch.core.batches import as_samples
from sartorch.core.checks import encode_labels, require_finite
from sartorch.core.component import pack, unpack
from sartorch.core.groups import Grouping, encode_groups
from sartorch.core.pipeline import Pipeline
from sartorch.core.runtime.progress import track
from sartorch.core.runtime.tf32 import without_tf32
from sartorch.core.step import Wrapper
from sartorch.core.validation import first_of_each
from sartorch.errors import InputError

_RETRAIN = "Put its old chips and the new ones in one folder, and run `sartorch train data.root=DIR protocol=all`."


class HeldOut(NamedTuple):
    """For each chip that a model has learnt, its class and the answer of a fit that left it out."""

    truth: list[str]
    answers: list[str]


class _Chips(NamedTuple):
    """All the chips of an update: first the old ones that stay, and then the new ones."""

    stays: Tensor  #: a mask of the old ones
    x: Tensor  #: the new ones, as the ensemble takes them
    azimuth: Tensor | None  #: of the new ones
    y: Tensor
    groups: Tensor | None


def require_updatable(model: Any) -> StackingEnsemble:
    """Return a recogniser's ensemble. Refuse any other model, and one that does not keep what an update needs."""
    last = model[-1] if isinstance(model, Pipeline) and model.is_fitted() else None
    ensemble = last.classifier if isinstance(last, Calibrated) else None
    if not isinstance(ensemble, StackingEnsemble):
        raise InputError(f"Only a fitted recogniser, the default chip model, can be updated. {_RETRAIN}")
    if not ensemble.labels.numel():
        raise InputError(f"This recogniser is of an earlier release, which did not prepare for updates. {_RETRAIN}")
    for member in _fitted_members(ensemble).values():
        *steps, ridge = path_through(member)
        wrappers = [step for step in steps if isinstance(step, Wrapper)]
        known = Member | AugmentingWrapper | TestTimeAugmentation
        if not isinstance(ridge, KernelRidge) or not all(isinstance(step, known) for step in wrappers):
            name = member.name or ridge.title
            raise InputError(f"The member {name} is no plain KernelRidge, and so cannot be updated. {_RETRAIN}")
        if len(ridge.ridge.samples) != len(member.sources):
            raise InputError(
                f"This recogniser learnt too many chips ({len(ensemble.labels)}) to keep the features of each, which "
                f"an update needs. {_RETRAIN}"
            )
    return ensemble


def held_out_answers(model: Pipeline) -> HeldOut:
    """Cross-validate a recogniser on the samples that it keeps, leaving out one chip or group at a time."""
    ensemble = require_updatable(model)
    y = ensemble.labels.long()
    groups = ensemble.groups.long() if ensemble.groups.numel() else None
    total = ensemble.factors.new_zeros(len(y), len(model.classes))
    for member, factor in zip(ensemble, track(ensemble.factors.tolist(), "Validating"), strict=True):
        if factor > 0:
            sources = member.sources.long()
            ridge = copy.deepcopy(cast(KernelRidge, path_through(member)[-1]))
            with without_tf32(y.device):
                scores = ridge._held_out(y[sources], _grouping(sources, groups))
            total += factor * centred_scores(scores[first_of_each(sources)])
    return _named(model, y, total)


def updated(
    model: Pipeline,
    images: Any,
    labels: Sequence[Any],
    azimuth: Any = None,
    groups: Sequence[Any] | None = None,
    forgotten: Sequence[int] = (),
) -> tuple[Pipeline, HeldOut]:
    """Return a copy of a recogniser that has learnt these chips too, and its held-out answers for the old and the new.

    Args:
        model: The fitted recogniser, which stays as it is.
        images: The new chips, as for ``Pipeline.fit``.
        labels: A class for each, known or new.
        azimuth: An aspect angle for each, for the members that use it.
        groups: A group for each. None is taken for one of the old chips'.
        forgotten: The positions of old chips to drop, such as those that come again with another label.
    """
    require_updatable(model)
    model = copy.deepcopy(model)
    *transforms, calibrated = model
    ensemble = cast(StackingEnsemble, calibrated.classifier)
    device = ensemble.labels.device

    stays = torch.ones_like(ensemble.labels, dtype=torch.bool)
    stays[list(forgotten)] = False
    known = unpack(model.class_table, [])
    every_label = [*(known[index] for index in ensemble.labels[stays].tolist()), *labels]
    y, classes = encode_labels(every_label, len(every_label), device)
    if len(classes) < 2:
        raise InputError(f"The update would leave only the class {classes[0]}. Give chips of another class too.")
    samples = as_samples(images, model.takes_images)
    angles = model._angles(azimuth, len(samples), device)
    x = model._run_in_batches(Pipeline(*transforms) if transforms else None, samples, angles)
    require_finite(x, "The input of the update")
    chips = _Chips(stays, x, angles, y, _joined_groups(ensemble, stays, groups, y[-len(x) :]))

    with torch.no_grad(), without_tf32(device):
        scores = ensemble.factors.new_zeros(len(ensemble.members), len(y), len(classes))
        for index, member in track(list(_fitted_members(ensemble).items()), "Members"):
            scores[index] = _refit_member(member, chips)
        held_out = _weigh_again(ensemble, scores, chips)
        cast(Calibrated, calibrated)._calibrate(held_out, y, are_held_out=True)
        cast(Calibrated, calibrated)._set_threshold(held_out)
    model.class_table = pack(classes, device)
    model._restore()
    return model, _named(model, y, held_out)


def _fitted_members(ensemble: StackingEnsemble) -> dict[int, Member]:
    """Return the members by their position, without those that had no weight and so kept nothing."""
    return {index: member for index, member in enumerate(ensemble) if member.sources.numel()}


def _named(model: Pipeline, y: Tensor, scores: Tensor) -> HeldOut:
    return HeldOut(*([model.classes[index] for index in each.tolist()] for each in (y, scores.argmax(1))))


def _grouping(sources: Tensor, groups: Tensor | None) -> Grouping:
    return Grouping(sources, None if groups is None else groups[sources])


def _joined_groups(ensemble: StackingEnsemble, stays: Tensor, groups: Any, y: Tensor) -> Tensor | None:
    """Number the groups of the old chips and of the new ones, whose classes are ``y``. A chip without is its own."""
    new = encode_groups(groups, y)
    if new is None and not ensemble.groups.numel():
        return None
    old = ensemble.groups.long() if ensemble.groups.numel() else torch.arange(len(stays), device=y.device)
    new = torch.arange(len(y), device=y.device) if new is None else new
    return torch.cat([old[stays], old.max() + 1 + new])


def _refit_member(member: Member, chips: _Chips) -> Tensor:
    """Fit a member's regression on its old samples and on the new chips. Return each chip's held-out scores."""
    *steps, last = path_through(member)
    ridge = cast(KernelRidge, last)
    x, azimuth = chips.x, chips.azimuth
    new_sources = torch.arange(len(chips.y) - len(x), len(chips.y), device=x.device)
    for step in steps:
        if isinstance(step, AugmentingWrapper):
            own_classes = chips.y[new_sources].unique(return_inverse=True)[1]  # few chips a class get more copies
            x, shown, azimuth = step._augmented(step._typed(x), own_classes, azimuth)
            new_sources = new_sources[shown]
        elif not isinstance(step, Wrapper):
            x = step(x, azimuth)

    old_sources = member.sources.long()
    sources = torch.cat([(chips.stays.cumsum(0) - 1)[old_sources], new_sources])
    kept = torch.cat([chips.stays[old_sources], torch.ones_like(new_sources, dtype=torch.bool)])
    kept[kept.clone()] = _within(ridge.ridge.max_exact, sources[kept])
    sources = sources[kept]
    old_kept, new_kept = kept.split([len(old_sources), len(new_sources)])
    scores = ridge._refit(old_kept, x[new_kept], chips.y[sources], _grouping(sources, chips.groups))
    member.sources = sources.int()
    return scores[first_of_each(sources)]


def _within(most: int, sources: Tensor) -> Tensor:
    """Return a mask of every chip's own sample, and of as many evenly spread copies as make ``most`` samples."""
    is_original = first_of_each(sources)
    copies = int((~is_original).sum())
    wanted = min(copies, max(0, most - (len(sources) - copies)))
    return is_original | ((~is_original).cumsum(0) * wanted % max(1, copies) < wanted)


def _weigh_again(ensemble: StackingEnsemble, scores: Tensor, chips: _Chips) -> Tensor:
    """Fit the ensemble's weights to its members' held-out ``scores``, and return its own.

    Only members that had weight get any. Those for faint chips stay as they are, since they come from pixels.
    """
    ensemble.labels = chips.y.int()
    ensemble.groups = (chips.y[:0] if chips.groups is None else chips.groups).int()
    margins = torch.stack([centred_scores(own) for own in scores])
    earlier_accuracies = ensemble.accuracies
    has_kept = torch.tensor([bool(member.sources.numel()) for member in ensemble], device=scores.device)
    ensemble._take_weights(fit_weights(margins, chips.y, allowed=ensemble.shares > 0), margins, chips.y)
    ensemble.accuracies = torch.where(has_kept, ensemble.accuracies, earlier_accuracies)
    ensemble.target_accuracy = scores.new_full((), torch.nan)
    for member, in_use in zip(ensemble, ensemble._in_use, strict=True):
        if not in_use:
            member._forget()

    first = scores[ensemble._first_index]
    if ensemble.gate.numel() and list(ensemble)[ensemble._first_index].tells_closeness:
        ensemble.gate = torch.cat([ensemble.gate[:2], closeness_terms(first.mean(1))])
    not_faint = torch.zeros_like(first[:, :1])
    held_out = torch.stack([ensemble._contribution(index, own, not_faint) for index, own in enumerate(scores)]).sum(0)
    ensemble._set_exit_terms(scores, held_out)
    ensemble.held_out = scores.new_empty(0)
    return held_out
