"""Incremental learning: a fitted recogniser learns more chips and classes, without the chips that it learnt before.

Kernel ridge regression answers from its training samples, so each member already keeps their compressed features.
An update adds those of the new chips, and solves again. The steps that make the features stay as they were fitted.
"""

import copy
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from sartorch.classify.ensemble.augmentation import Augmented, AugmentingWrapper
from sartorch.classify.ensemble.member import Member, is_plain_ridge, path_through, ridge_of, samples_of
from sartorch.classify.ensemble.stacking import StackingEnsemble, marks_of
from sartorch.classify.ensemble.weighting import closeness_terms, fit_weights
from sartorch.classify.scores import centred_scores
from sartorch.classify.wrappers import Calibrated
from sartorch.core.batches import as_samples
from sartorch.core.checks import encode_labels, require_finite
from sartorch.core.component import pack, unpack
from sartorch.core.groups import encode_groups, unrelated
from sartorch.core.pipeline import Pipeline
from sartorch.core.runtime.precision import full_precision
from sartorch.core.runtime.progress import track
from sartorch.core.scale import warn_if_unlike
from sartorch.core.validation import first_of_each
from sartorch.errors import InputError
from sartorch.features import Standardize

_ROUNDING = 1e-4  # the relative distance within which two marks are of one chip
_AT_ONCE = 1024  # new chips that are compared with the old ones
_SAMPLES_A_CHIP = 5  # that an update adds at most, copies included: what a fit with mirror images makes
_FEWEST_ADDED = 1000  # samples may be added in any case, so that a few chips get all their rotated copies
_RETRAIN = "Put its old chips and the new ones in one folder, and run `sartorch train data.root=DIR protocol=all`."


class Answer(NamedTuple):
    """A chip's class, and the held-out answers for it: those of fits that left it out."""

    truth: str
    is_propagated: bool
    before: str  #: empty for a new chip
    after: str


class Updated(NamedTuple):
    """What ``updated`` returns."""

    model: Pipeline
    old: list[Answer]  #: for the chips that it had learnt, and keeps
    new: list[Answer]  #: for those that it had not learnt under their label


class _Labelled(NamedTuple):
    marks: Tensor
    labels: Sequence[str]
    propagated: Sequence[bool]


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
        ridge = ridge_of(member)
        if not is_plain_ridge(member):
            name = member.name or ridge.title
            raise InputError(f"The member {name} is no plain KernelRidge, and so cannot be updated. {_RETRAIN}")
        if len(ridge.ridge.samples) != len(member.sources):
            raise InputError(
                f"This recogniser learnt too many chips ({len(ensemble.labels)}) to keep the features of each, which "
                f"an update needs. {_RETRAIN}"
            )
    return ensemble


def updated(
    model: Pipeline,
    images: Any,
    labels: Sequence[str],
    azimuth: Any = None,
    groups: Sequence[Any] | None = None,
    propagated: Sequence[bool] = (),
) -> Updated:
    """Return a copy of a recogniser that has learnt these chips too, with its held-out answers before and after.

    A chip that it has learnt already counts once, under the label that is given now.

    Args:
        model: The fitted recogniser, which stays as it is.
        images: The new chips, as for ``Pipeline.fit``.
        labels: The name of a class for each, known or new.
        azimuth: An aspect angle for each, for the members that use it.
        groups: A group for each. None is taken for one of the old chips'.
        propagated: For each, whether its label was propagated. Such a label never replaces a given one.
    """
    require_updatable(model)
    model = copy.deepcopy(model)
    *transforms, last = model
    calibrated = cast(Calibrated, last)
    ensemble = cast(StackingEnsemble, calibrated.classifier)
    device = ensemble.labels.device

    samples = as_samples(images, model.takes_images)
    warn_if_unlike(model.training_scale, samples)
    angles = model._angles(azimuth, len(samples), device)
    x = model._run_in_batches(Pipeline(*transforms).to(device) if transforms else None, samples, angles)
    require_finite(x, "The input of the update")

    with torch.no_grad(), full_precision(device):
        names = [model.classes[index] for index in ensemble.labels.tolist()]
        earlier = _Labelled(ensemble.marks, names, ensemble.propagated.tolist())
        given = _Labelled(marks_of(x).to(ensemble.marks), labels, propagated or [False] * len(x))
        old, new = _each_once(earlier, given)
        truth = [names[index] for index in old] + [labels[index] for index in new]
        guessed = [earlier.propagated[index] for index in old] + [given.propagated[index] for index in new]
        y, classes = _encoded(truth, unpack(model.class_table, []), device)
        before = after = _answers(model, _held_out_scores(ensemble)[old])
        if new:
            stays = torch.isin(torch.arange(len(names), device=device), y.new_tensor(old))
            new_groups = None if groups is None else [groups[index] for index in new]
            every_group = _joined_groups(ensemble, stays, new_groups, y[len(old) :])
            figures = ensemble.accuracy, ensemble.accuracies
            held_out = _refit(ensemble, _Chips(stays, x[new], None if angles is None else angles[new], y, every_group))
            if any(guessed):  # a propagated label counts in no figure
                ensemble.accuracy, ensemble.accuracies = figures
            ensemble.marks = torch.cat([earlier.marks[stays], given.marks[new]])
            ensemble.propagated = ensemble.propagated.new_tensor(guessed)
            _calibrate(calibrated, held_out, y, may_sharpen=not any(guessed))
            model.class_table = pack(classes, device)
            model._restore()
            after = _answers(model, held_out)
    answers = list(map(Answer, truth, guessed, before + [""] * len(new), after))
    return Updated(model, answers[: len(old)], answers[len(old) :])


def _calibrate(calibrated: Calibrated, held_out: Tensor, y: Tensor, may_sharpen: bool) -> None:
    """Calibrate again. Propagated labels agree with one another even if wrong, so they earn no more confidence."""
    sharpness = calibrated.sharpness
    calibrated._calibrate(held_out, y, are_held_out=True)
    if not may_sharpen:
        calibrated.sharpness = calibrated.sharpness.minimum(sharpness)
    calibrated._set_threshold(held_out)


def _each_once(old: _Labelled, given: _Labelled) -> tuple[list[int], list[int]]:
    """Return the positions of the old chips that stay, and of the given ones that are learnt.

    Of a chip that is among both, the later label counts, unless it is only propagated and the earlier one is not.
    """
    replaced, known = set(), set()
    for start in range(0, len(given.marks), _AT_ONCE):
        some = given.marks[start : start + _AT_ONCE].double()
        are_same = torch.cdist(some, old.marks.double()) <= _ROUNDING * some.norm(dim=1, keepdim=True)
        for row, earlier in are_same.nonzero().tolist():
            later = start + row
            is_alike = given.propagated[later] == old.propagated[earlier]
            if given.labels[later] != old.labels[earlier] if is_alike else old.propagated[earlier]:
                replaced.add(earlier)
            else:
                known.add(later)
    staying = [index for index in range(len(old.labels)) if index not in replaced]
    return staying, [index for index in range(len(given.labels)) if index not in known]


def _encoded(names: list[str], known: list[Any], device: torch.device) -> tuple[Tensor, list[Any]]:
    """Number the classes. Those of a model that was fitted on numbers stay numbers, unless a new one has a name."""
    are_numbers = isinstance(known[0], int) and all(re.fullmatch(r"0|-?[1-9]\d*", name) for name in set(names))
    y, classes = encode_labels(list(map(int, names)) if are_numbers else names, len(names), device)
    if len(classes) < 2:
        raise InputError(f"The update would leave only the class {classes[0]}. Give chips of another class too.")
    return y, classes


def _held_out_scores(ensemble: StackingEnsemble) -> Tensor:
    """Cross-validate an ensemble on the samples that it keeps, leaving out one chip or group at a time."""
    y = ensemble.labels.long()
    groups = ensemble.groups.long() if ensemble.groups.numel() else None
    margins = []
    for member, factor in zip(ensemble, track(ensemble.factors.tolist(), "Validating"), strict=True):
        if factor > 0:
            sources = member.sources.long()
            scores = ridge_of(member)._held_out(y[sources], unrelated(y, groups).of(sources))
            margins.append(factor * centred_scores(scores[first_of_each(sources)]))
    return torch.stack(margins).sum(0)


def _fitted_members(ensemble: StackingEnsemble) -> dict[int, Member]:
    """Return the members by their position, without those that had no weight and so kept nothing."""
    return {index: member for index, member in enumerate(ensemble) if member.sources.numel()}


def _answers(model: Pipeline, scores: Tensor) -> list[str]:
    return [model.classes[index] for index in scores.argmax(1).tolist()]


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

    def with_copies(step: AugmentingWrapper, new: Augmented) -> Augmented:
        own_classes = chips.y[new.sources].unique(return_inverse=True)[1]  # few chips a class get more copies
        new = step._augmented(new, own_classes)
        return new.at(_within(max(_FEWEST_ADDED, _SAMPLES_A_CHIP * len(chips.x)), new.sources))

    ridge, last_step = ridge_of(member), path_through(member)[-2]
    positions = torch.arange(len(chips.y) - len(chips.x), len(chips.y), device=chips.x.device)
    x, new_sources, _ = samples_of(member, Augmented(chips.x, positions, chips.azimuth), with_copies)
    old_sources = member.sources.long()
    sources = torch.cat([(chips.stays.cumsum(0) - 1)[old_sources], new_sources])
    kept = torch.cat([chips.stays[old_sources], torch.ones_like(new_sources, dtype=torch.bool)])
    if len(chips.y) > ridge.ridge.max_exact:
        raise InputError(f"An update keeps up to {ridge.ridge.max_exact} chips, not {len(chips.y)}. {_RETRAIN}")
    kept[kept.clone()] = _within(ridge.ridge.max_exact, sources[kept])
    sources = sources[kept]
    old_kept, new_kept = kept.split([len(old_sources), len(new_sources)])
    rows, lost = ridge.ridge.kept_rows()
    rows = torch.cat([rows[old_kept], ridge._rows(x[new_kept])])
    if lost is not None:
        lost = torch.cat([lost, lost.new_zeros(len(x))])[kept]
    elif isinstance(last_step, Standardize) and not ridge.channel_weights.numel():
        rows = _standardised_again(last_step, rows)
    member.sources = sources.int()
    originals = first_of_each(sources).nonzero()[:, 0]
    grouping = unrelated(chips.y, chips.groups).of(sources)
    return ridge._solve_and_validate(rows, chips.y[sources], grouping, originals, lost)[originals]


def _standardised_again(step: Standardize, rows: Tensor) -> Tensor:
    """Fit ``step`` to all the samples, given its output for them, and return its new output."""
    further = Standardize().to(rows.device).fit(rows)
    step.mean = step.mean + step.std * further.mean.view_as(step.mean)
    step.std = step.std * further.std.view_as(step.std)
    return further(rows)


def _within(most: int, sources: Tensor) -> Tensor:
    """Return a mask of every chip's own sample, and of as many evenly spread copies as make ``most`` samples."""
    is_original = first_of_each(sources)
    copies = int((~is_original).sum())
    wanted = min(copies, max(0, most - (len(sources) - copies)))
    return is_original | ((~is_original).cumsum(0) * wanted % max(1, copies) < wanted)


def _refit(ensemble: StackingEnsemble, chips: _Chips) -> Tensor:
    """Fit the members and their weights again, and return the ensemble's held-out scores.

    Only members that had weight get any. Those for faint chips stay as they are, since they come from pixels.
    """
    scores = ensemble.factors.new_zeros(len(ensemble.members), len(chips.y), int(chips.y.max()) + 1)
    for index, member in track(list(_fitted_members(ensemble).items()), "Members"):
        scores[index] = _refit_member(member, chips)
    ensemble.labels = chips.y.int()
    ensemble.groups = (chips.y[:0] if chips.groups is None else chips.groups).int()
    has_kept = torch.tensor([bool(member.sources.numel()) for member in ensemble], device=scores.device)
    ensemble._take_weights(fit_weights(centred_scores(scores), chips.y, allowed=ensemble.shares > 0), scores, chips.y)
    ensemble.accuracies = torch.where(has_kept, ensemble.accuracies, torch.nan)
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
