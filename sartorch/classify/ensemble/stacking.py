"""Stacking: several classifiers as one, each with the weight that it earns on held-out training samples."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import cast

import torch
from torch import Tensor, nn

from sartorch.classify.ensemble.augmentation import Augmented, originals
from sartorch.classify.ensemble.copies import degraded
from sartorch.classify.ensemble.member import Member, Projected, learns_little
from sartorch.classify.ensemble.weighting import (
    StackingWeights,
    estimate,
    faintness,
    fit_exit_terms,
    fit_gate,
    fit_weights,
    is_confident,
    is_empty,
    log_contrast,
    middle_contrast,
    to_work_on,
)
from sartorch.classify.scores import centred_scores, mcnemar_z
from sartorch.core.checks import as_real, check_float, check_int, is_plain
from sartorch.core.groups import Grouping, unrelated
from sartorch.core.runtime.memory import batch_factor, return_freed_memory
from sartorch.core.runtime.progress import track
from sartorch.core.runtime.threads import is_own, map_on_workers
from sartorch.core.step import Classifier, Step
from sartorch.core.transfer import send, tensor_on
from sartorch.core.validation import at_most_about, validate_within
from sartorch.errors import InputError
from sartorch.features import Pretrained
from sartorch.preprocess import FrameTarget

_DEGRADED = 500  # copies on which the gate is fitted
_ALL_TRIED_BELOW = 1000  # samples; with fewer, a member costs little, and its accuracy is worth reporting
_FEATURES_ONCE_FROM = 8000  # samples, if the first fit saw a quarter of that: enough for a member's compression
_BLOCK = 256  # of those, whose features a thread holds at once; with more, its heap is mapped anew for each block
_GATE_SEED = 1 << 20  # so that they are not the copies that a member has learnt
_MARK_FREQUENCIES = torch.tensor([1.0, 2.0, 3.0, 5.0], dtype=torch.float64, device="cpu").sqrt()  # radians a value


def marks_of(x: Tensor) -> Tensor:
    """Return ``[N, 4]``: each sample's projections on four fixed waves. Unlike a hash, they survive rounding."""
    rows = as_real(x).flatten(1)
    phases = torch.arange(rows.shape[1], dtype=torch.float64, device="cpu")[:, None] * _MARK_FREQUENCIES
    return rows @ send(phases.sin().to(rows.dtype), x.device)


class StackingEnsemble(Classifier):
    """Stacking ensemble: a weighted sum of several classifiers' scores. Iterate over it to get its members.

    Each member gives every training sample a held-out score: by closed-form leave-one-out (LOO) cross-validation if it
    ends in ``KernelRidge``, and otherwise by five-fold. The weights are the non-negative least-squares fit of those
    scores to the true classes. A member without weight is neither kept nor run.

    Args:
        members: Classifiers of one input. Wrap one in ``Member`` to name it, or to say that it sees the background.
        evidence: Members that see the whole chip are used only if the ensemble then makes fewer held-out errors, by
            this many standard errors. None treats them like the others, as does a ``FrameTarget`` that finds no ground.
            Among 1000 samples or more, they are not tried if the others leave too few errors for that.
        max_validated: With more samples, the members are weighted on about this many, and then fitted on all.
        early_exit: The name of a member that answers alone where it is confident, to save time. It does so only if it
            has weight, and agreed with the ensemble on at least 500 held-out samples at that confidence.
        gated: For chips. The members are weighed a second time, on degraded copies of them (see ``Degradation``), and
            those weights count for a chip that is unlike the training chips and whose target stands out little. This is
            left out for chips without ground, and if it makes more held-out errors.

    Attributes:
        shares: Each member's share of the weight.
        faint_shares: The same for faint targets; empty if the ensemble is not gated.
        accuracies: Each member's accuracy on the held-out samples; NaN for one that was not tried.
        accuracy: The ensemble's.
        target_accuracy: The ensemble's without the members that see the whole chip; NaN if there are no others.
        held_out: ``[N, classes]``: each training sample's scores from members that had not learnt it. A model file
            does not keep them.
        labels: Each training sample's class, by its position, for ``sartorch.update``.
        groups: Its group; empty if there were none.
        marks: Four numbers by which an update recognises it, if it is given again.
        propagated: Whether its label was propagated, and not given. The accuracies and ``held_out`` leave those out.

    >>> from sartorch.classify import LDA, KernelRidge
    >>> corners = torch.tensor([[0.0, 0.0], [1.0, 1.0], [0.0, 1.0], [1.0, 0.0]]).repeat(5, 1)
    >>> StackingEnsemble([LDA(), KernelRidge()]).fit(corners, [0, 0, 1, 1] * 5).shares
    tensor([0., 1.])
    """

    fixed_shape = False  # the members check this and the next
    takes_channels = True
    held_out: Tensor
    labels: Tensor
    groups: Tensor
    marks: Tensor
    propagated: Tensor
    shares: Tensor
    factors: Tensor  # of each member's margins
    faint_shares: Tensor
    faint_factors: Tensor
    gate: Tensor  # see `fit_gate`
    closeness_shares: Tensor  # of each member's mean score
    accuracies: Tensor
    accuracy: Tensor
    target_accuracy: Tensor
    exit_terms: Tensor  # empty if no member exits early
    _in_use: list[bool]

    def __init__(
        self,
        members: Sequence[Step],
        evidence: float | None = 2.5,
        max_validated: int = 3000,
        early_exit: str | None = None,
        gated: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(members, Sequence) or not members:
            raise InputError(f"members must be a list of one classifier or more, got {members!r}.")
        self.members = nn.ModuleList(member if isinstance(member, Member) else Member(member) for member in members)
        self.evidence = None if evidence is None else check_float("evidence", evidence, ends="[)")
        self.max_validated = check_int("max_validated", max_validated)
        self.early_exit = None if early_exit is None else str(early_exit)
        self.gated = bool(gated)
        self._exit_index = next((index for index, member in enumerate(self) if member.name == self.early_exit), -1)
        self.takes_images = self.gated or any(member.takes_images for member in self)
        self.needs_phase = any(member.needs_phase for member in self)
        self.differentiable = all(member.differentiable for member in self)
        self.reads_values = any(member.classifier.reads_values for member in self)
        self.uses_azimuth = any(member.uses_azimuth for member in self)
        self.tells_closeness = any(member.tells_closeness for member in self)
        self._declare("shares", "factors", "closeness_shares", "accuracies", "accuracy", "target_accuracy")
        self._declare("exit_terms", "faint_shares", "faint_factors", "gate", "labels", "groups", "marks")
        self._declare("propagated")
        self.register_buffer("held_out", torch.empty(0, device="cpu"), persistent=False)
        self._restore()

    def __iter__(self) -> Iterator[Member]:
        return cast(Iterator[Member], iter(self.members))

    def _restore(self) -> None:
        shares = self.shares + self.faint_shares if self.gate.numel() else self.shares
        self._in_use = [share > 0 for share in shares.tolist()]
        self._first_index = 0  # of the member that runs first, whose closeness the gate goes by
        if self.shares.numel():
            exit_has_weight = self._exit_index >= 0 and bool(self.shares[self._exit_index] > 0)
            self._first_index = self._exit_index if exit_has_weight else int(self.shares.argmax())

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self._fit_and_validate(x, y, azimuth, unrelated(x, self._groups()))

    def _fit_and_validate(self, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping) -> Tensor:
        self.labels, self.marks = y.int(), marks_of(x)
        self.propagated = torch.zeros_like(y, dtype=torch.bool)
        self.groups = (y[:0] if grouping.groups is None else grouping.groups).int()
        some = at_most_about(self.max_validated, y)
        sample = x[some], y[some], None if azimuth is None else azimuth[some], grouping.of(some)
        scores, are_tried = self._validate_members(*sample)
        self.gate = self.faint_shares = self.faint_factors = scores.new_empty(0)
        self._set_weights(scores, y[some])
        self.accuracies = torch.where(tensor_on(y.device, are_tried), self.accuracies, torch.nan)
        if self.gated and self._has_ground() and not self.needs_phase:
            self._set_gate(scores, *sample[:3])
        held_out = scores.new_full((len(x), scores.shape[2]), torch.nan)
        held_out[some] = self._combined(scores, sample[0])
        self.held_out = held_out.clone()
        self._set_exit_terms(scores, held_out[some])
        for member, in_use in zip(self, self._in_use, strict=True):
            if not in_use:
                member._forget()
        if isinstance(some, Tensor) and len(some) < len(x):
            self._fit_on_all(x, y, azimuth, grouping.groups, some)
        return held_out

    def _validate_members(
        self, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping
    ) -> tuple[Tensor, list[bool]]:
        """Fit the members. Return their held-out scores ``[members, N, classes]``, and whether each was tried.

        Those that see the whole chip come later. Among many samples they are not tried if even a perfect one would be
        refused, and their scores are then zeros.
        """
        scores = as_real(x[:0]).new_zeros(len(self.members), len(x), int(y.max()) + 1)
        are_tried = [False] * len(scores)

        def validate(index: int, member: Member) -> None:
            scores[index], are_tried[index] = validate_within(member, x, y, azimuth, grouping), True

        decide_first = self._for_clear_chips() & self._see_target_alone()
        self._for_each(validate, decide_first.tolist(), x)
        is_enough = len(x) >= _ALL_TRIED_BELOW and self._target_is_enough(scores, y)
        are_left_out = ~self._see_target_alone() & is_enough
        self._for_each(lambda _, member: member._leave_out(x), are_left_out.tolist(), x)
        self._for_each(validate, (~decide_first & ~are_left_out).tolist(), x)
        return scores, are_tried

    def _for_each(self, work: Callable[[int, Member], None], are_chosen: list[bool], x: Tensor) -> None:
        """Call ``work`` with the position of each chosen member and that member, on threads if they may be used."""
        chosen = [(index, member) for index, member in enumerate(self) if are_chosen[index]]
        mapping = map_on_workers if len(chosen) > 1 and self._suit_threads(are_chosen, x) else map
        list(mapping(lambda pair: work(*pair), track(chosen, "Members")))

    def _suit_threads(self, are_chosen: list[bool], x: Tensor) -> bool:
        """Tell whether each thread may work by itself on these members, which beats sharing each small operation.

        A network's fit, or a user's code, may change the state of the whole process.
        """
        return is_plain(x) and all(
            learns_little(member) and is_own(member) and not any(isinstance(m, Pretrained) for m in member.modules())
            for member in compress(self, are_chosen)
        )

    def _target_is_enough(self, scores: Tensor, y: Tensor) -> bool:
        """Tell whether the members that see the target alone leave too few errors for the others to earn a weight."""
        of_target = self._for_clear_chips() & self._see_target_alone()
        if not bool(of_target.any()):
            return False
        correct = fit_weights(centred_scores(scores), y, of_target).are_correct(scores, y)
        return mcnemar_z(torch.ones_like(correct), correct) <= self._z_needed()

    def _set_exit_terms(self, scores: Tensor, combined: Tensor) -> None:
        exits_early = self._exit_index == self._first_index and sum(self._in_use) > 1
        self.exit_terms = fit_exit_terms(scores[self._exit_index], combined) if exits_early else scores.new_empty(0)

    def _fit_on_all(self, x: Tensor, y: Tensor, azimuth: Tensor | None, groups: Tensor | None, seen: Tensor) -> None:
        """Fit the members in use on all samples, and fill in ``held_out`` for those that they had not yet seen."""
        at_once = _BLOCK * batch_factor(x.device)
        unseen = torch.ones_like(y).index_fill_(0, seen, 0).nonzero()[:, 0].split(at_once)
        scores = self.held_out.new_zeros(len(self.members), *self.held_out.shape)
        are_many = min(len(x), 4 * len(seen)) >= _FEATURES_ONCE_FROM
        in_blocks = [used and are_many and learns_little(m) for m, used in zip(self, self._in_use, strict=True)]
        if any(in_blocks):
            self._fit_in_blocks(in_blocks, originals(x, azimuth), y, scores)
        for index, member in enumerate(self):
            if self._in_use[index] and not in_blocks[index]:  # in turn, since each may take much memory
                return_freed_memory()  # what the member before left in the heap is in pieces too small for this one
                for part in unseen:
                    scores[index, part] = member(x[part], None if azimuth is None else azimuth[part])
                member._fit_within(x, y, azimuth, groups)
        blocks = zip(scores.split(at_once, 1), x.split(at_once), strict=True)
        self.held_out = torch.cat([self._combined(*block) for block in blocks]).index_copy(0, seen, self.held_out[seen])

    def _fit_in_blocks(self, are_chosen: list[bool], chips: Augmented, y: Tensor, scores: Tensor) -> None:
        """Write the chosen members' ``scores`` for all chips, and then solve their regressions again for those.

        Each chip's features are computed once, and only a block of them is ever uncompressed.
        """
        blocks = math.ceil(len(y) / (_BLOCK * batch_factor(y.device)))
        projected: dict[tuple[int, int], Projected] = {}

        def project(number: int) -> None:
            block = slice(number, None, blocks)  # a fair sample, from which the copies take the range axis
            for index, member in compress(enumerate(self), are_chosen):
                outputs = member._scored_and_projected(chips.at(block), y, number * _BLOCK)
                scores[index, block], projected[index, number] = outputs

        def solve(index: int, member: Member) -> None:
            member._solve_again([projected.pop((index, number)) for number in range(blocks)], y)

        mapping = map_on_workers if self._suit_threads(are_chosen, chips.images) else map
        list(mapping(project, track(range(blocks), "Chips")))
        return_freed_memory()
        self._for_each(solve, are_chosen, chips.images)

    def _set_weights(self, scores: Tensor, y: Tensor) -> None:
        """Set the weights and the accuracies from each member's held-out scores, ``[members, N, classes]``."""
        for_clear = self._for_clear_chips()
        of_target = for_clear & self._see_target_alone()
        weights = fit_weights(centred_scores(scores), y, allowed=for_clear)
        self.target_accuracy = scores.new_full((), torch.nan)
        if bool(of_target.any()):
            target_only = fit_weights(centred_scores(scores), y, allowed=of_target)
            correct = target_only.are_correct(scores, y)
            self.target_accuracy = correct.to(scores.dtype).mean()
            if mcnemar_z(weights.are_correct(scores, y), correct) <= self._z_needed():
                weights = target_only
        self._take_weights(weights, scores, y)

    def _take_weights(self, weights: StackingWeights, scores: Tensor, y: Tensor) -> None:
        self.shares, self.factors = weights
        telling = self.shares * tensor_on(y.device, [member.tells_closeness for member in self], scores.dtype)
        self.closeness_shares = (telling / telling.sum()).nan_to_num(0.0)  # no member may tell it
        self.accuracies = (scores.argmax(2) == y).to(scores.dtype).mean(1)
        self.accuracy = weights.are_correct(scores, y).to(scores.dtype).mean()
        self._restore()

    def _for_clear_chips(self) -> Tensor:
        for_clear = torch.tensor([not member.faint_only for member in self], device="cpu")
        return for_clear | ~for_clear.any()

    def _see_target_alone(self) -> Tensor:
        return torch.tensor([not member.whole_chip for member in self], device="cpu")

    def _set_gate(self, scores: Tensor, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        """Weigh the members on the fainter of some degraded copies. ``scores`` are the held-out ones of ``x``."""
        some = at_most_about(_DEGRADED, y)
        copies = degraded(x[some], _GATE_SEED)
        contrast = log_contrast(copies)
        clear_contrast = log_contrast(x[some])
        faint = (contrast[:, 0] < middle_contrast(clear_contrast, contrast)).nonzero()[:, 0]
        of_target = self._see_target_alone()
        if len(y[some][faint].unique()) < scores.shape[2] or not bool(of_target.any()):
            return
        angles = None if azimuth is None else azimuth[some][faint]
        margins = scores.new_zeros(len(scores), len(faint), scores.shape[2])

        def score(index: int, member: Member) -> None:
            margins[index] = centred_scores(member(copies[faint], angles))

        self._for_each(score, of_target.tolist(), x)
        ungated = self._combined(scores, x).argmax(1) == y
        self.faint_shares, self.faint_factors = fit_weights(margins, y[some][faint], allowed=of_target)
        tells_closeness = list(self)[self._first_index].tells_closeness
        self.gate = fit_gate(clear_contrast, contrast, scores[self._first_index].mean(1) if tells_closeness else None)
        gated = self._combined(scores, x).argmax(1) == y
        if mcnemar_z(ungated, gated) > 1:
            self.gate = self.faint_shares = self.faint_factors = scores.new_empty(0)
        else:
            self.accuracy = gated.to(scores.dtype).mean()
        self._restore()

    def _has_ground(self) -> bool:
        return all(step.has_ground for step in self.modules() if isinstance(step, FrameTarget) and step.is_fitted())

    def _z_needed(self) -> float:
        """Return the McNemar's z by which the whole chip must beat the target alone.

        Where the chips show no ground, there is no background to guard against.
        """
        return -math.inf if self.evidence is None or not self._has_ground() else self.evidence

    def _faintness(self, x: Tensor, first: Tensor) -> Tensor:
        """Return how faint each chip is, ``[N, 1]``, given the first member's scores; zeros without a gate."""
        if self.gate.numel() == 0:
            return torch.zeros_like(first[:, :1])
        return faintness(log_contrast(x), first, self.gate)

    def _combined(self, scores: Tensor, x: Tensor) -> Tensor:
        """Return the ensemble's scores for ``x`` from all the members', ``[members, N, classes]``."""
        faint = self._faintness(x, scores[self._first_index])
        return torch.stack([self._contribution(index, own, faint) for index, own in enumerate(scores)]).sum(0)

    def _contribution(self, index: int, scores: Tensor, faint: Tensor) -> Tensor:
        """Return what the ``scores`` of the member at ``index`` add to the ensemble's."""
        closeness = scores.mean(1, keepdim=True)
        factor = self.factors[index]
        if self.gate.numel() > 0:
            factor = factor + faint * (self.faint_factors[index] - factor)
        return factor * (scores - closeness) + self.closeness_shares[index] * closeness

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        first = self._first_scores(x, azimuth)
        faint = self._faintness(x, first)
        if self.exit_terms.numel() == 0:
            return self._with_others(first, x, azimuth, faint)
        is_clear = faint[:, 0] < 0.5  # of a fainter chip, that member is often sure and wrong
        confident = is_confident(first, self.exit_terms) & is_clear
        alone = estimate(first, self.exit_terms)
        uncertain = to_work_on(~confident)
        if is_empty(uncertain):
            return alone
        angles = None if azimuth is None else azimuth.index_select(0, uncertain)
        together = self._with_others(
            first.index_select(0, uncertain), x.index_select(0, uncertain), angles, faint.index_select(0, uncertain)
        )
        return torch.where(confident[:, None], alone, alone.index_copy(0, uncertain, together))

    def _embedded(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        return list(self)[int(self.shares.argmax())]._embedded(x, azimuth)

    def _first_scores(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        scores = x  # never returned; TorchScript wants a tensor here before the loop
        for index, member in enumerate(self.members):
            if index == self._first_index:
                scores = member(x, azimuth)
        return scores

    def _with_others(self, first: Tensor, x: Tensor, azimuth: Tensor | None, faint: Tensor) -> Tensor:
        """Return the ensemble's scores, from the first member's and those of the others that have weight."""
        total = self._contribution(self._first_index, first, faint)
        for index, member in enumerate(self.members):
            if self._in_use[index] and index != self._first_index:
                total = total + self._contribution(index, member(x, azimuth), faint)
        return total
