"""Stacking weights: non-negative least squares (NNLS) on the members' held-out scores."""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.classify.one_hot import one_hot_targets
from sartorch.core import numerics
from sartorch.core.transfer import send

_LEAST_SHARE = 0.05  # a member with less of the weight is not worth its time


class StackingWeights(NamedTuple):
    """One weight for each member."""

    shares: Tensor  #: they sum to 1
    factors: Tensor  #: of the members' margins: the shares, times what brings each member's scores to one scale


def fit_weights(margins: Tensor, y: Tensor, allowed: Tensor) -> StackingWeights:
    """The non-negative mixture of members that is nearest to the true classes.

    Args:
        margins: ``[members, N, classes]`` held-out scores, with rows that sum to zero.
        y: The true classes.
        allowed: ``[members]``: whether each may have a weight.
    """
    on_host = margins.cpu()
    columns = on_host.flatten(1).double()
    targets = one_hot_targets(y.cpu(), on_host).flatten().double()
    allowed = allowed.cpu()
    scales = (columns @ targets / columns.square().sum(1).clamp_min(numerics.TINY)).clamp_min(0)
    if not bool((scales * allowed).any()):  # no member did better than chance, so none is preferred
        shares = send((allowed / allowed.sum()).to(on_host), margins.device)
        return StackingWeights(shares, shares)
    # Under a ridge, members that validate alike get weights alike, and not ones that follow chance.
    ridge = 0.05 + 25 / len(y)  # times what the best member explains; chosen on the training chips of four sensors
    shares = _nonnegative_ridge(columns * (scales * allowed)[:, None], targets, ridge)
    shares = shares * (shares >= min(_LEAST_SHARE, float(shares.max())))
    shares = shares / shares.sum()
    return StackingWeights(*(send(each.to(on_host), margins.device) for each in (shares, shares * scales)))


def _nonnegative_ridge(columns: Tensor, targets: Tensor, ridge: float) -> Tensor:
    """Non-negative ridge regression of ``targets`` on the rows of ``columns``, scaled to sum to 1."""
    from scipy.optimize import nnls

    explained = columns.square().sum(1).max()
    penalty = (ridge * explained).sqrt() * torch.eye(len(columns), dtype=columns.dtype, device="cpu")
    design = torch.cat([columns.T, penalty])
    wanted = torch.cat([targets, targets.new_zeros(len(columns))])
    weights = torch.from_numpy(nnls(design.numpy(), wanted.numpy())[0])
    return weights / weights.sum()
