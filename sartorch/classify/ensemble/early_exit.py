"""Early exit: when one member may answer for a whole ensemble, and what it then answers.

The numbers are safety factors, and follow from no formula.
"""

import torch
from torch import Tensor

from sartorch.classify.margins import centred_scores, top2_margin

_LEAST_MARGIN = 0.5  # half way from a tie to a training sample's top-2 margin
_BEYOND_ERRORS = 1.5  # times the largest top-2 margin of a held-out answer that was not the ensemble's
_LEAST_CONFIDENT = 500  # held-out samples without one such answer, which puts their rate under about 3 in 500


def fit_exit_terms(own: Tensor, ensemble: Tensor) -> Tensor:
    """From a member's held-out scores and the ensemble's: the terms for ``is_confident`` and ``estimate``.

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
    """``[N]``: whether the member's top-2 margin is wide enough to exit."""
    exit_margin, _, _, _ = terms.unbind()
    return top2_margin(own) >= exit_margin


def estimate(own: Tensor, terms: Tensor) -> Tensor:
    """The least-squares estimate of the ensemble's scores from the member's."""
    _, margin_factor, closeness_factor, closeness_offset = terms.unbind()
    return margin_factor * centred_scores(own) + closeness_factor * own.mean(1, keepdim=True) + closeness_offset


def _slope(x: Tensor, y: Tensor) -> Tensor:
    """Of the least-squares line through the origin; 0 if ``x`` is all zeros."""
    return ((x * y).sum() / x.square().sum()).nan_to_num(0.0, 0.0, 0.0)
