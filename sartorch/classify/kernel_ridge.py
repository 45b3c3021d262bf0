"""Kernel ridge regression (KRR) as a classifier, with a grid search by closed-form leave-one-out cross-validation."""

from collections.abc import Iterator, Sequence
from itertools import islice, product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sartorch.classify.scores import centred_scores, mcnemar_z, one_hot_targets
from sartorch.core import numerics
from sartorch.core.checks import check_float
from sartorch.core.groups import Grouping, groups_of
from sartorch.core.linalg.cholesky import cholesky_factor, groups_by_size, loo_residuals
from sartorch.core.runtime.memory import batch_factor
from sartorch.core.step import Classifier
from sartorch.core.transfer import tensor_on
from sartorch.core.validation import at_most_about, first_of_each
from sartorch.features.kernels import RBF
from sartorch.features.ridge import Ridge, spread_scale

ALPHAS = (0.003, 0.03, 0.3, 2.0)  #: from clean labels, which want no ridge, to very noisy ones
GAMMAS = (1.0, 2.0, 4.0)  #: from a wide kernel to one that leans on the nearest samples
_CHANNEL_FACTORS = (1.0, 0.5, 2.0, 0.2, 5.0)  # tried on a channel's weight; of equals, the first wins
_MOST_VALIDATED = 3000  # samples, beyond which augmented copies are left out of the cross-validation
_BATCH_VALUES = 1 << 18  # of the kernel matrices that are validated together on the CPU


class KernelRidge(Classifier):
    """Kernel ridge regression (KRR) of one-hot targets on an RBF kernel, in closed form.

    A score is near 1 for a clear case, and all fall to ``1 / classes`` far from the training samples. Where classes
    differ in size, a target is divided by the root of its class's.

    Args:
        alpha: The ridge penalty. None chooses it by closed-form leave-one-out (LOO) cross-validation.
        gamma: The kernel is ``exp(-gamma d² / m)``, where ``m`` is the mean squared distance between training samples.
            None chooses it likewise.
        max_exact: With more samples than this, the Nyström approximation is used, whose size does not grow.
        landmarks: How many samples that approximation keeps.
        seed: For drawing the landmarks, and the subspace of ``rank``.
        closeness: Move each sample's scores alike, so that their mean is ``exp(-d² / m)`` for the nearest training
            sample. ``Calibrated`` then detects out-of-distribution samples.
        rank: Compare samples in a subspace of this rank, where there are over twice as many samples and features.
            That makes the model smaller and faster. What lies outside it still counts as distance. With a rank, the
            Nyström approximation is solved by conjugate gradients, which is faster but holds each sample's kernel row.
        weigh_channels: Where samples are the feature maps of several channels, ``[C, maps, H, W]`` as ``HOG`` gives
            them, choose a weight for each channel by LOO cross-validation.

    Attributes:
        chosen: The ``alpha`` and ``gamma`` that were used.
        channel_weights: Empty if the channels were not weighed.

    >>> import torch
    >>> KernelRidge().fit(torch.eye(2), [0, 1])(torch.eye(2)).argmax(1)
    tensor([0, 1])
    """

    chosen: Tensor
    channel_weights: Tensor

    def __init__(
        self,
        alpha: float | None = 0.001,
        gamma: float | None = 1.0,
        max_exact: int = 12_000,
        landmarks: int = 4000,
        seed: int = 0,
        closeness: bool = False,
        rank: int | None = None,
        weigh_channels: bool = True,
    ) -> None:
        super().__init__()
        self.alpha = None if alpha is None else check_float("alpha", alpha)
        self.gamma = None if gamma is None else check_float("gamma", gamma)
        self.ridge = Ridge(max_exact, landmarks, seed, rank)
        vars(self).update(self.ridge.settings())  # a component keeps each argument under its own name
        self.closeness = self.tells_closeness = bool(closeness)
        self.weigh_channels = bool(weigh_channels)
        self._declare("chosen", "channel_weights")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self._choose_channel_weights(x, y, self._groups())
        x = self._rows(x)
        alpha, gamma = self._choose(x, y, self._groups())
        self.ridge.solve(x, _targets(y, x), alpha, gamma)

    def _fit_and_validate(self, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping) -> Tensor | None:
        if not self.ridge.is_exact_for(len(x)):
            return None
        originals = first_of_each(grouping.sources).nonzero()[:, 0]  # a copy in a search would leak its label
        labels, groups = y[originals], groups_of(grouping.groups, originals)
        weighed = x[originals] if self._has_channels_to_weigh(x) else x[:0]  # other samples need not be copied
        self._choose_channel_weights(weighed, labels, groups)
        return self._solve_and_validate(self._rows(x), y, grouping, originals)

    def _solve_and_validate(
        self, x: Tensor, y: Tensor, grouping: Grouping, originals: Tensor, lost: Tensor | None = None
    ) -> Tensor:
        groups = groups_of(grouping.groups, originals)
        alpha, gamma = self._choose(x[originals], y[originals], groups, len(x) / len(originals))
        self.ridge.keep(x, gamma, lost)
        count = _validated_count(int(originals[-1]) + 1, len(x))
        scores = self._scores(*self.ridge.validate(_targets(y, x), alpha, grouping.together(), count))
        return pad(scores, [0, 0, 0, len(x) - count], value=torch.nan)

    def _held_out(self, y: Tensor, grouping: Grouping) -> Tensor:
        """Return the held-out scores of the samples that it keeps, given their labels."""
        targets = _targets(y, self.chosen)
        return self._scores(*self.ridge.validate(targets, float(self.chosen[0]), grouping.together(), len(y)))

    def _solve_kept(self, y: Tensor) -> None:
        """Fit the samples that it keeps to their labels, with the settings that were chosen."""
        self.ridge.solve_kept(_targets(y, self.chosen), float(self.chosen[0]))

    def _has_channels_to_weigh(self, x: Tensor) -> bool:
        return self.weigh_channels and x.dim() == 5

    def _choose_channel_weights(self, x: Tensor, y: Tensor, groups: Tensor | None) -> None:
        self.channel_weights = x.new_empty(0)
        if self._has_channels_to_weigh(x):
            some = at_most_about(1000, y)
            self.channel_weights = best_channel_weights(x[some], _targets(y[some], x), groups_of(groups, some))

    def _rows(self, x: Tensor) -> Tensor:
        if self.channel_weights.numel() > 0:
            x = x.flatten(2) * self.channel_weights[:, None]
        return x.flatten(1)

    def _choose(self, x: Tensor, y: Tensor, groups: Tensor | None, copies: float = 1.0) -> tuple[float, float]:
        """Return ``alpha`` and ``gamma``, searching for those that are None.

        Each sample stands for so many ``copies``.
        """
        alpha, gamma = self.alpha, self.gamma
        if alpha is None or gamma is None:
            some = at_most_about(1000, y)  # each candidate costs their number cubed
            alphas = ALPHAS if alpha is None else [alpha]
            gammas = GAMMAS if gamma is None else [gamma]
            alpha, gamma = best_settings(x[some], _targets(y[some], x), alphas, gammas, groups_of(groups, some))
        if self.alpha is None:
            alpha *= copies  # they add to a sample's weight, and not to the evidence
        self.chosen = tensor_on(x.device, [alpha, gamma], x.dtype)
        return alpha, gamma

    def _forward(self, x: Tensor) -> Tensor:
        return self._scores_of_kernel(self.ridge.kernel_values(self._rows(x)))

    def _scores_of_kernel(self, kernel_values: Tensor) -> Tensor:
        return self._scores(self.ridge.estimates(kernel_values), kernel_values.amax(1))

    def _scores(self, estimates: Tensor, nearest: Tensor) -> Tensor:
        """Return class scores from the ridge's estimates and each sample's highest kernel value."""
        if not self.closeness:
            return estimates + 1 / estimates.shape[1]
        gamma = self.chosen[1]
        return centred_scores(estimates) + nearest.pow(1 / gamma)[:, None]


def _targets(y: Tensor, like: Tensor) -> Tensor:
    """Return one-hot targets less ``1 / classes``. Taking each class's own mean off would count its size against it."""
    targets = one_hot_targets(y, like)
    return targets - 1 / targets.shape[1]


def _validated_count(originals: int, samples: int) -> int:
    """Return how many of the first samples to cross-validate: the originals, and whole rounds of their copies.

    The cost is cubic in them. Copies add much to a few hundred chips, but hardly change the scores among thousands.
    """
    return samples if samples <= _MOST_VALIDATED else min(samples, max(1, _MOST_VALIDATED // originals) * originals)


class _Candidate(NamedTuple):
    alpha: float
    agreement: float
    correct: Tensor  #: for each sample, on the CPU


def best_settings(
    x: Tensor, targets: Tensor, alphas: Sequence[float], gammas: Sequence[float], groups: Tensor | None = None
) -> tuple[float, float]:
    """Choose ``alpha`` and ``gamma`` for rows ``x``. The candidates must rise. ``groups`` are left out whole.

    They are those whose LOO estimates agree best with ``targets``. With few errors to go by, that mostly follows near
    duplicates among the samples, which favour a narrow kernel that does worse on new ones. The widest is then taken
    whose accuracy is within half a standard error.
    """
    mean = x.mean(0)
    centred = x - mean
    unit_kernel = RBF(gamma=1.0).gram(centred * spread_scale(centred, mean, gamma=1.0))
    kernels = [unit_kernel.pow(gamma) for gamma in gammas]
    grid = _validated(product(alphas, kernels), targets, _left_out_together(groups, x))
    candidates = list(islice(grid, len(gammas)))  # the best for each gamma
    while heavier := list(islice(grid, len(gammas))):
        pairs = list(zip(candidates, heavier, strict=True))
        if all(new.agreement < old.agreement for old, new in pairs):  # past the peak, a larger penalty only loses more
            break
        candidates = [pair[_best(pair)] for pair in pairs]
    index = _best(candidates)
    correct = candidates[index].correct
    if int((~correct).sum()) < 30:  # few errors, by a rule of thumb
        index = [mcnemar_z(correct, each.correct) <= 0.5 for each in candidates].index(True)
    return candidates[index].alpha, gammas[index]


def best_channel_weights(x: Tensor, targets: Tensor, groups: Tensor | None = None) -> Tensor:
    """Choose a weight for each channel of ``[N, C, ...]`` by coordinate search (automatic relevance determination)."""
    channels = x.flatten(2).transpose(0, 1)
    squared_distances = torch.cdist(channels, channels).square()
    together = _left_out_together(groups, x)

    def kernel(weights: Tensor) -> Tensor:
        distances = torch.tensordot(weights.square(), squared_distances, 1)
        return torch.exp(-distances / distances.mean().clamp_min(numerics.TINY))

    weights = x.new_ones(len(channels))
    for is_tried in torch.eye(len(channels), dtype=torch.bool, device=x.device):
        tried = [torch.where(is_tried, factor * weights, weights) for factor in _CHANNEL_FACTORS]
        weights = tried[_best(list(_validated(((0.03, kernel(each)) for each in tried), targets, together)))]
    return weights / weights.max()


def _best(candidates: Sequence[_Candidate]) -> int:
    """Return the position of the first candidate with the highest agreement."""
    return max(range(len(candidates)), key=lambda index: candidates[index].agreement)


def _left_out_together(groups: Tensor | None, x: Tensor) -> list[Tensor]:
    return [torch.arange(len(x), device=x.device)[:, None]] if groups is None else groups_by_size(groups)


def _validated(settings: Iterator[tuple[float, Tensor]], targets: Tensor, groups: list[Tensor]) -> Iterator[_Candidate]:
    """Cross-validate each ridge penalty with its kernel matrix, as many at once as the device has room for."""
    at_once = max(1, _BATCH_VALUES * batch_factor(targets.device) // len(targets) ** 2)
    while batch := list(islice(settings, at_once)):
        alphas, kernels = zip(*batch, strict=True)
        factors = cholesky_factor(torch.stack(kernels), tensor_on(targets.device, alphas, targets.dtype)[:, None])
        scores = torch.cat([targets[None], targets - loo_residuals(factors, targets, groups)]).cpu()
        margins = (scores - scores.mean(2, keepdim=True)).flatten(1)
        # Unlike squared error, a cosine does not blame estimates for being small.
        cosines = torch.cosine_similarity(margins[1:], margins[:1]).tolist()
        rounded = [round(cosine, 4) for cosine in cosines]  # so that rounding error does not choose between equals
        yield from map(_Candidate, alphas, rounded, scores[1:].argmax(2) == scores[0].argmax(1))
