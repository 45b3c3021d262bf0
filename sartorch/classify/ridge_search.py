"""Grid search for kernel ridge regression, by closed-form leave-one-out (LOO) cross-validation."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.classify.margins import centred_scores
from sartorch.classify.mcnemar import mcnemar_z
from sartorch.core import numerics
from sartorch.features.kernels import RBF
from sartorch.features.leave_one_out import loo_residuals
from sartorch.features.ridge import cholesky_factor, cholesky_solve, spread_scale

ALPHAS = (0.003, 0.03, 0.3, 2.0)  #: from clean labels, which want no ridge, to very noisy ones
GAMMAS = (1.0, 2.0, 4.0)  #: from a wide kernel to one that leans on the nearest samples
_CHANNEL_FACTORS = (1.0, 0.5, 2.0, 0.2, 5.0)  # tried on a channel's weight; of equals, the first wins


class _Candidate(NamedTuple):
    alpha: float
    gamma: float
    agreement: float
    correct: Tensor  #: for each sample


def best_settings(
    x: Tensor, targets: Tensor, alphas: Sequence[float], gammas: Sequence[float], groups: Tensor | None = None
) -> tuple[float, float]:
    """The ``alpha`` and ``gamma`` for rows ``x``. ``gammas`` must rise. ``groups`` are left out whole.

    They are those whose LOO estimates agree best with ``targets``. With few errors to go by, that mostly follows near
    duplicates among the samples, which favour a narrow kernel that does worse on new ones. The widest is then taken
    whose accuracy is within half a standard error.
    """
    mean = x.mean(0)
    centred = x - mean
    unit_kernel = RBF(gamma=1.0).gram(centred * spread_scale(centred, mean, gamma=1.0))
    together = torch.arange(len(x), device=x.device) if groups is None else groups
    candidates = []
    for gamma in gammas:
        kernel = unit_kernel.pow(gamma)
        candidates.append(_best([_validated(kernel, targets, together, alpha, gamma) for alpha in alphas]))
    best = _best(candidates)
    if int((~best.correct).sum()) < 30:  # few errors, by a rule of thumb
        best = next(each for each in candidates if mcnemar_z(best.correct, each.correct) <= 0.5)
    return best.alpha, best.gamma


def best_channel_weights(x: Tensor, targets: Tensor, groups: Tensor | None = None) -> Tensor:
    """Automatic relevance determination: ``[C]`` factors for samples ``[N, C, ...]``, by coordinate search."""
    channels = x.flatten(2).transpose(0, 1)
    squared_distances = torch.cdist(channels, channels).square()
    together = torch.arange(len(x), device=x.device) if groups is None else groups

    def agreement(weights: Tensor) -> float:
        distances = torch.tensordot(weights.square(), squared_distances, 1)
        kernel = torch.exp(-distances / distances.mean().clamp_min(numerics.TINY))
        return _validated(kernel, targets, together, alpha=0.03, gamma=1.0).agreement

    weights = x.new_ones(len(channels))
    for is_tried in torch.eye(len(channels), dtype=torch.bool, device=x.device):
        weights = max((torch.where(is_tried, factor * weights, weights) for factor in _CHANNEL_FACTORS), key=agreement)
    return weights / weights.max()


def _best(candidates: list[_Candidate]) -> _Candidate:
    return max(candidates, key=lambda each: each.agreement)


def _validated(kernel: Tensor, targets: Tensor, groups: Tensor, alpha: float, gamma: float) -> _Candidate:
    factor = cholesky_factor(kernel.clone(), alpha)
    estimates = targets - loo_residuals(factor, cholesky_solve(factor, targets), groups)
    # Unlike squared error, a cosine does not blame estimates for being small.
    cosine = torch.cosine_similarity(centred_scores(estimates).flatten(), centred_scores(targets).flatten(), dim=0)
    agreement = round(float(cosine), 4)  # so that rounding error does not choose between equals
    return _Candidate(alpha, gamma, agreement, correct=estimates.argmax(1) == targets.argmax(1))
