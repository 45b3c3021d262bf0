"""Choosing kernel ridge regression's two settings by the closed form of leaving one sample out."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.classify.coding import margins_only
from sartorch.classify.mcnemar import lead
from sartorch.features.kernels import RBF
from sartorch.features.leave_out import left_out_residuals
from sartorch.features.ridge import cholesky_factor, solved, spread_scale

ALPHAS = (0.003, 0.03, 0.3, 2.0)  #: from clean labels, which want no ridge, to very noisy ones
GAMMAS = (1.0, 2.0, 4.0)  #: from a wide kernel to one that leans on the nearest samples
_FEW_ERRORS = 30  # a rule of thumb
_AS_GOOD = 0.5  # standard errors


class _Try(NamedTuple):
    alpha: float
    gamma: float
    agreement: float
    right: Tensor  #: for each sample


def best_settings(
    x: Tensor, targets: Tensor, alphas: Sequence[float], gammas: Sequence[float], groups: Tensor | None = None
) -> tuple[float, float]:
    """The ``alpha`` and ``gamma`` for rows ``x``. ``gammas`` must rise. ``groups`` are left out whole.

    They are those whose left-out estimates agree best with ``targets``. With few errors to go by, that mostly follows
    near copies among the samples, which favour a narrow kernel that does worse on new ones. The widest is then taken
    that names about as many samples rightly.
    """
    mean = x.mean(0)
    centred = x - mean
    unit_kernel = RBF(gamma=1.0).gram(centred * spread_scale(centred, mean, gamma=1.0))
    together = torch.arange(len(x), device=x.device) if groups is None else groups
    tries = []
    for gamma in gammas:
        kernel = unit_kernel.pow(gamma)
        tries.append(_best([_tried(kernel, targets, together, alpha, gamma) for alpha in alphas]))
    best = _best(tries)
    if int((~best.right).sum()) < _FEW_ERRORS:
        best = next(each for each in tries if lead(best.right, each.right) <= _AS_GOOD)
    return best.alpha, best.gamma


def _best(tries: list[_Try]) -> _Try:
    return max(tries, key=lambda each: each.agreement)


def _tried(kernel: Tensor, targets: Tensor, groups: Tensor, alpha: float, gamma: float) -> _Try:
    factor = cholesky_factor(kernel.clone(), alpha)
    estimates = targets - left_out_residuals(factor, solved(factor, targets), groups)
    # Unlike squared error, a cosine does not blame estimates for being small.
    cosine = torch.cosine_similarity(margins_only(estimates).flatten(), margins_only(targets).flatten(), dim=0)
    agreement = round(float(cosine), 4)  # so that rounding error does not choose between equals
    return _Try(alpha, gamma, agreement, right=estimates.argmax(1) == targets.argmax(1))
