"""How much each member of an ensemble counts: the stacking weights, the gate for faint chips, and the early exit."""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.classify.scores import centred_scores, one_hot_targets, top2_margin
from sartorch.core import numerics
from sartorch.core.channels import mean_channel
from sartorch.core.checks import is_traced, require_finite
from sartorch.core.linalg.ranks import kth_highest
from sartorch.core.transfer import send
from sartorch.preprocess.extent import smooth_roots
from sartorch.preprocess.geometry import centre_crop
from sartorch.preprocess.target import median_level

_LEAST_SHARE = 0.05  # a member with less of the weight is not worth its time

# For the early exit. These are safety factors, and follow from no formula.
_LEAST_MARGIN = 0.5  # half way from a tie to a training sample's top-2 margin
_BEYOND_ERRORS = 1.5  # times the largest top-2 margin of a held-out answer that was not the ensemble's
_LEAST_CONFIDENT = 500  # held-out samples without one such answer, which puts their rate under about 3 in 500


class StackingWeights(NamedTuple):
    """The weights of an ensemble, with one value for each member."""

    shares: Tensor  #: they sum to 1
    factors: Tensor  #: of the members' margins: the shares, times what brings each member's scores to one scale

    def are_correct(self, scores: Tensor, y: Tensor) -> Tensor:
        """Tell for each sample whether the weighted sum of the members' ``scores`` gives its class."""
        return torch.tensordot(self.factors, centred_scores(scores), 1).argmax(1) == y


def fit_weights(margins: Tensor, y: Tensor, allowed: Tensor) -> StackingWeights:
    """Fit the non-negative mixture of members that is nearest to the true classes, by least squares (NNLS).

    Args:
        margins: ``[members, N, classes]`` held-out scores, with rows that sum to zero.
        y: The true classes.
        allowed: ``[members]``: whether each may have a weight.
    """
    on_host = margins.cpu()
    require_finite(on_host.transpose(0, 1), "The output of an ensemble's member")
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
    """Regress ``targets`` on the rows of ``columns`` under a ridge. The weights are non-negative and sum to 1.

    Murty's rule frees or zeroes the first weight that breaks the conditions for an optimum, and always ends. SciPy's
    ``nnls`` gives the same, but importing it takes longer than a small fit.
    """
    normal, moments = columns @ columns.T, columns @ targets
    normal.diagonal().add_(ridge * normal.diagonal().max())
    is_free = moments > 0
    while True:
        weights = torch.zeros_like(moments)
        weights[is_free] = torch.linalg.solve(normal[is_free][:, is_free], moments[is_free])
        is_wrong = torch.where(is_free, weights < 0, moments - normal @ weights > 1e-9 * moments.max())
        if not is_wrong.any():
            return weights / weights.sum()
        is_free[is_wrong.nonzero()[0]] ^= True


def log_contrast(x: Tensor) -> Tensor:
    """Return the log target-to-clutter ratio in each chip's middle 64 pixels, ``[N, 1]``. No outline is sought."""
    smooth = smooth_roots(mean_channel(centre_crop(x, 64, 64)))
    target = kth_highest(smooth.flatten(1), 10)[:, None]  # halved pixels, so that no single scatterer sets it
    height = target / median_level(smooth).flatten(1) - 1
    return height.clamp(0.02, 100).log()  # a chip may be flat, or its ground black


def middle_contrast(clear: Tensor, degraded: Tensor) -> Tensor:
    """Return the ``log_contrast`` under which a chip is more like the degraded copies than like the clear ones."""
    return (clear.mean() + degraded.mean()) / 2


def fit_gate(clear: Tensor, degraded: Tensor, closeness: Tensor | None) -> Tensor:
    """Fit the gate for faint chips, and return the middles and the slopes of its two logistic functions.

    Args:
        clear: The ``log_contrast`` of training chips.
        degraded: That of degraded copies. The first function is the two sets' linear discriminant.
        closeness: Of held-out chips to the other training chips, if it is known. The second function has its middle
            a little beyond the furthest twentieth of them.
    """
    variance = (clear.var() + degraded.var()) / 2 + 1e-3  # chips may be all alike
    slope = 2 * (degraded.mean() - clear.mean()) / variance  # sharpened, since the mildest copies are hardly degraded
    of_contrast = torch.stack([middle_contrast(clear, degraded), slope])
    if closeness is None:
        return torch.cat([of_contrast, clear.new_tensor([torch.inf, -1])])  # every chip counts as unlike
    return torch.cat([of_contrast, closeness_terms(closeness)])


def closeness_terms(closeness: Tensor) -> Tensor:
    """Return the middle and the slope of the gate's second function."""
    low, median = closeness.quantile(closeness.new_tensor([0.05, 0.5]))
    spread = (median - low).clamp_min(0.01)
    return torch.stack([low - spread / 2, -4 / spread])


def faintness(contrast: Tensor, scores: Tensor, gate: Tensor) -> Tensor:
    """Return how faint each chip is, ``[N, 1]`` from 0 to 1, by its ``log_contrast`` and one member's ``scores``.

    Two things must hold. Its target stands out as little as in a degraded copy, and it is unlike the training chips.
    The first alone would take in training-like chips on bright ground. The second alone would take in new variants of a
    vehicle, which the members that see an outline name best.
    """
    middle, slope, closeness_middle, closeness_slope = gate.unbind()
    is_unlike = torch.sigmoid(closeness_slope * (scores.mean(1, keepdim=True) - closeness_middle))
    return is_unlike * torch.sigmoid(slope * (contrast - middle))


def fit_exit_terms(own: Tensor, ensemble: Tensor) -> Tensor:
    """Fit the terms for ``is_confident`` and ``estimate`` to a member's held-out scores and the ensemble's.

    They are empty if too few samples show that the member can be trusted.
    """
    margin = top2_margin(own)
    differs = own.argmax(1) != ensemble.argmax(1)
    exit_margin = (_BEYOND_ERRORS * (margin * differs).max()).clamp_min(_LEAST_MARGIN)
    confident = margin >= exit_margin
    if int(confident.sum()) < _LEAST_CONFIDENT:
        return own.new_empty(0)
    own, ensemble = own[confident], ensemble[confident]
    margin_factor = _slope(centred_scores(own), centred_scores(ensemble))
    own_closeness, closeness = own.mean(1), ensemble.mean(1)
    closeness_factor = _slope(own_closeness - own_closeness.mean(), closeness - closeness.mean())
    closeness_offset = closeness.mean() - closeness_factor * own_closeness.mean()
    return torch.stack([exit_margin, margin_factor, closeness_factor, closeness_offset])


def is_confident(own: Tensor, terms: Tensor) -> Tensor:
    """Return for each sample whether the member's top-2 margin is wide enough to exit early."""
    exit_margin, _, _, _ = terms.unbind()
    return top2_margin(own) >= exit_margin


def estimate(own: Tensor, terms: Tensor) -> Tensor:
    """Return the least-squares estimate of the ensemble's scores from the member's."""
    _, margin_factor, closeness_factor, closeness_offset = terms.unbind()
    return margin_factor * centred_scores(own) + closeness_factor * own.mean(1, keepdim=True) + closeness_offset


def _slope(x: Tensor, y: Tensor) -> Tensor:
    """Return the slope of the least-squares line through the origin; 0 if ``x`` is all zeros."""
    return ((x * y).sum() / x.square().sum()).nan_to_num(0.0, 0.0, 0.0)


def to_work_on(uncertain: Tensor) -> Tensor:
    """Return the indices of the uncertain samples, or of all where picking those would cost more than it saves.

    It would fix the batch size of a trace. And it makes the host wait for a GPU, which only a large batch repays.
    """
    if not is_traced() and (uncertain.is_cpu or uncertain.shape[0] >= 512):
        return uncertain.nonzero()[:, 0]
    return torch.arange(uncertain.shape[0], device=uncertain.device)


def is_empty(indices: Tensor) -> bool:
    """Return whether ``to_work_on`` has left nothing to do. A trace cannot ask."""
    return not is_traced() and indices.shape[0] == 0
