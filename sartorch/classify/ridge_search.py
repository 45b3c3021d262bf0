"""Grid search for kernel ridge regression, by closed-form leave-one-out (LOO) cross-validation."""

from collections.abc import Iterator, Sequence
from itertools import islice, repeat
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.classify.mcnemar import mcnemar_z
from sartorch.core import numerics
from sartorch.core.runtime.batching import batch_factor
from sartorch.core.transfer import tensor_on
from sartorch.features.kernels import RBF
from sartorch.features.leave_one_out import groups_by_size, loo_residuals
from sartorch.features.ridge import cholesky_factor, cholesky_solve, spread_scale

ALPHAS = (0.003, 0.03, 0.3, 2.0)  #: from clean labels, which want no ridge, to very noisy ones
GAMMAS = (1.0, 2.0, 4.0)  #: from a wide kernel to one that leans on the nearest samples
_CHANNEL_FACTORS = (1.0, 0.5, 2.0, 0.2, 5.0)  # tried on a channel's weight; of equals, the first wins
_BATCH_VALUES = 1 << 18  # of the kernel matrices that are validated together on the CPU


class _Candidate(NamedTuple):
    position: int  #: among those that were validated together
    agreement: float
    correct: Tensor  #: for each sample, on the CPU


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
    kernels = (kernel for gamma in gammas for kernel in repeat(unit_kernel.pow(gamma), len(alphas)))
    grid = _validated(kernels, list(alphas) * len(gammas), targets, _left_out_together(groups, x))
    candidates = [_best(grid[start : start + len(alphas)]) for start in range(0, len(grid), len(alphas))]
    best = _best(candidates)
    if int((~best.correct).sum()) < 30:  # few errors, by a rule of thumb
        best = next(each for each in candidates if mcnemar_z(best.correct, each.correct) <= 0.5)
    row, column = divmod(best.position, len(alphas))
    return alphas[column], gammas[row]


def best_channel_weights(x: Tensor, targets: Tensor, groups: Tensor | None = None) -> Tensor:
    """Automatic relevance determination: ``[C]`` factors for samples ``[N, C, ...]``, by coordinate search."""
    channels = x.flatten(2).transpose(0, 1)
    squared_distances = torch.cdist(channels, channels).square()
    together = _left_out_together(groups, x)

    def kernel(weights: Tensor) -> Tensor:
        distances = torch.tensordot(weights.square(), squared_distances, 1)
        return torch.exp(-distances / distances.mean().clamp_min(numerics.TINY))

    weights = x.new_ones(len(channels))
    for is_tried in torch.eye(len(channels), dtype=torch.bool, device=x.device):
        tried = [torch.where(is_tried, factor * weights, weights) for factor in _CHANNEL_FACTORS]
        weights = tried[_best(_validated(map(kernel, tried), [0.03] * len(tried), targets, together)).position]
    return weights / weights.max()


def _best(candidates: list[_Candidate]) -> _Candidate:
    return max(candidates, key=lambda each: each.agreement)


def _left_out_together(groups: Tensor | None, x: Tensor) -> list[Tensor]:
    return [torch.arange(len(x), device=x.device)[:, None]] if groups is None else groups_by_size(groups)


def _validated(
    kernels: Iterator[Tensor], alphas: list[float], targets: Tensor, groups: list[Tensor]
) -> list[_Candidate]:
    """Cross-validate each kernel matrix with its ridge penalty, as many at once as the device has room for."""
    at_once = max(1, _BATCH_VALUES * batch_factor(targets.device) // len(targets) ** 2)
    parts = []
    for penalties in tensor_on(targets.device, alphas, targets.dtype).split(at_once):
        factors = cholesky_factor(torch.stack(list(islice(kernels, len(penalties)))), penalties[:, None])
        parts.append(targets - loo_residuals(factors, cholesky_solve(factors, targets), groups))
    scores = torch.cat([targets[None], *parts]).cpu()
    margins = (scores - scores.mean(2, keepdim=True)).flatten(1)
    # Unlike squared error, a cosine does not blame estimates for being small.
    cosines = torch.cosine_similarity(margins[1:], margins[:1]).tolist()
    correct = scores[1:].argmax(2) == scores[0].argmax(1)
    # The agreement is rounded, so that rounding error does not choose between equals.
    return [_Candidate(position, round(cosine, 4), correct[position]) for position, cosine in enumerate(cosines)]
