"""Stacking: several classifiers as one, each with the weight that it earns on held-out training samples."""

import math
from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from sartorch.classify.ensemble.early_exit import estimate, fit_exit_terms, is_confident
from sartorch.classify.ensemble.gating import is_empty, to_work_on
from sartorch.classify.ensemble.member import Member
from sartorch.classify.ensemble.weights import StackingWeights, fit_weights
from sartorch.classify.margins import centred_scores
from sartorch.classify.mcnemar import mcnemar_z
from sartorch.core.checks import check_float, check_int
from sartorch.core.groups import Grouping, unrelated
from sartorch.core.runtime.progress import track
from sartorch.core.step import Classifier, Step
from sartorch.core.validation import fit_and_validate, stratified_subsample
from sartorch.errors import InputError
from sartorch.preprocess import FrameTarget


class StackingEnsemble(Classifier):
    """Stacking ensemble: a weighted sum of several classifiers' scores. Iterate over it to get its members.

    Each member gives every training sample a held-out score: by closed-form leave-one-out (LOO) cross-validation if it
    ends in ``KernelRidge``, and otherwise by five-fold. The weights are the non-negative least-squares fit of those
    scores to the true classes. A member without weight is neither kept nor run.

    Args:
        members: Classifiers of one input. Wrap one in ``Member`` to name it, or to say that it sees the background.
        evidence: Members that see the whole chip are used only if the ensemble then makes fewer held-out errors, by
            this many standard errors. None treats them like the others, as does a ``FrameTarget`` that finds no ground.
        max_validated: With more samples, the members are weighted on about this many, and then fitted on all.
        early_exit: The name of a member that answers alone where it is confident, to save time. It does so only if it
            has weight, and agreed with the ensemble on at least 500 held-out samples at that confidence.

    Attributes:
        shares: Each member's share of the weight.
        accuracies: Each member's accuracy on the held-out samples.
        accuracy: The ensemble's.
        target_accuracy: The ensemble's without the members that see the whole chip; NaN if there are no others.

    >>> from sartorch.classify import LDA, KernelRidge
    >>> corners = torch.tensor([[0.0, 0.0], [1.0, 1.0], [0.0, 1.0], [1.0, 0.0]]).repeat(5, 1)
    >>> StackingEnsemble([LDA(), KernelRidge()]).fit(corners, [0, 0, 1, 1] * 5).shares
    tensor([0., 1.])
    """

    fixed_shape = False  # the members check
    shares: Tensor
    factors: Tensor  # of each member's margins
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
    ) -> None:
        super().__init__()
        if not isinstance(members, Sequence) or not members:
            raise InputError(f"members must be a list of one classifier or more, got {members!r}.")
        self.members = nn.ModuleList(member if isinstance(member, Member) else Member(member) for member in members)
        self.evidence = None if evidence is None else check_float("evidence", evidence, ends="[)")
        self.max_validated = check_int("max_validated", max_validated)
        self.early_exit = None if early_exit is None else str(early_exit)
        self._exit_index = next((index for index, member in enumerate(self) if member.name == self.early_exit), -1)
        self.takes_images = any(member.takes_images for member in self)
        self.differentiable = all(member.differentiable for member in self)
        self.reads_values = any(member.classifier.reads_values for member in self)
        self.uses_azimuth = any(member.uses_azimuth for member in self)
        self.tells_closeness = any(member.tells_closeness for member in self)
        self._declare("shares", "factors", "closeness_shares", "accuracies", "accuracy", "target_accuracy")
        self._declare("exit_terms", optional=True)
        self._restore()

    def __iter__(self) -> Iterator[Member]:
        return cast(Iterator[Member], iter(self.members))

    def _restore(self) -> None:
        self._in_use = [share > 0 for share in self.shares.tolist()]

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self._fit_and_validate(x, y, azimuth, unrelated(x, self._groups()))

    def _fit_and_validate(self, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping) -> Tensor:
        validated = stratified_subsample(y, self.max_validated)
        on_all = bool(validated.all())
        some = slice(None) if on_all else validated  # a slice makes no copy
        sample = x[some], y[some], None if azimuth is None else azimuth[some], grouping.of(some)
        scores = torch.stack([fit_and_validate(member, *sample) for member in track(list(self), "Members")])
        self._set_weights(scores, y[some])
        for member, in_use in zip(self, self._in_use, strict=True):
            if not in_use:
                member._forget()
            elif not on_all:
                member._fit_within(x, y, azimuth, grouping.groups)
        held_out = x.new_full((len(x), scores.shape[2]), torch.nan)
        held_out[some] = torch.stack([self._contribution(index, own) for index, own in enumerate(scores)]).sum(0)
        exits_early = self._exit_index >= 0 and self._in_use[self._exit_index] and sum(self._in_use) > 1
        self.exit_terms = fit_exit_terms(scores[self._exit_index], held_out[some]) if exits_early else x.new_empty(0)
        return held_out

    def _set_weights(self, scores: Tensor, y: Tensor) -> None:
        """Set the weights and the accuracies from each member's held-out scores, ``[members, N, classes]``."""
        margins = torch.stack([centred_scores(own) for own in scores])

        def correct_with(weights: StackingWeights) -> Tensor:
            return torch.tensordot(weights.factors, margins, 1).argmax(1) == y

        of_target = torch.tensor([not member.whole_chip for member in self], device=y.device)
        weights = fit_weights(margins, y, allowed=torch.ones_like(of_target))
        self.target_accuracy = scores.new_tensor(torch.nan)
        if bool(of_target.any()):
            target_only = fit_weights(margins, y, allowed=of_target)
            self.target_accuracy = correct_with(target_only).to(scores.dtype).mean()
            if mcnemar_z(correct_with(weights), correct_with(target_only)) <= self._z_needed():
                weights = target_only
        self.shares, self.factors = weights
        telling = self.shares * scores.new_tensor([member.tells_closeness for member in self])
        self.closeness_shares = telling / telling.sum() if bool(telling.any()) else telling
        self.accuracies = (margins.argmax(2) == y).to(scores.dtype).mean(1)
        self.accuracy = correct_with(weights).to(scores.dtype).mean()
        self._restore()

    def _z_needed(self) -> float:
        """McNemar's z by which the whole chip must beat the target alone. Without ground, there is none to avoid."""
        frames = [step for step in self.modules() if isinstance(step, FrameTarget)]
        if self.evidence is None or not all(frame.has_ground for frame in frames):
            return -math.inf
        return self.evidence

    def _contribution(self, index: int, scores: Tensor) -> Tensor:
        """What the ``scores`` of the member at ``index`` add to the ensemble's."""
        closeness = scores.mean(1, keepdim=True)
        return self.factors[index] * (scores - closeness) + self.closeness_shares[index] * closeness

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        if self.exit_terms.numel() == 0:
            return torch.stack(self._contributions(x, azimuth, without=-1)).sum(0)
        first = x  # never used; TorchScript wants a tensor here before the loop
        for index, member in enumerate(self.members):
            if index == self._exit_index:
                first = member(x, azimuth)
        confident = is_confident(first, self.exit_terms)
        alone = estimate(first, self.exit_terms)
        uncertain = to_work_on(~confident)
        if is_empty(uncertain):
            return alone
        angles = None if azimuth is None else azimuth.index_select(0, uncertain)
        others = self._contributions(x.index_select(0, uncertain), angles, without=self._exit_index)
        together = self._contribution(self._exit_index, first).index_add(0, uncertain, torch.stack(others).sum(0))
        return torch.where(confident[:, None], alone, together)

    def _contributions(self, x: Tensor, azimuth: Tensor | None, without: int) -> list[Tensor]:
        """What each member with weight adds to the scores, but for the one at the index ``without``."""
        parts: list[Tensor] = []
        for index, member in enumerate(self.members):
            if self._in_use[index] and index != without:
                parts.append(self._contribution(index, member(x, azimuth)))
        return parts
