"""Early exit: when one member may answer for a whole ensemble, and what it then answers.

The numbers are margins of safety, and follow from no formula.
"""

import torch
from torch import Tensor

from sartorch.classify.coding import margins_only
from sartorch.classify.ensemble.doubt import leads

_LEAST_LEAD = 0.5  # half way from a tie to a training sample's lead
_BEYOND_ERRORS = 1.5  # times the largest lead of a held-out answer that was not the ensemble's
_LEAST_SURE = 500  # held-out samples without one such answer, which puts their rate under about 3 in 500


def fit_exit_terms(own: Tensor, ensemble: Tensor) -> Tensor:
    """From a member's held-out scores and the ensemble's: the terms for ``is_sure`` and ``estimate``.

    They are empty if too few samples show that the member can be trusted.
    """
    lead = leads(own)
    differs = own.argmax(1) != ensemble.argmax(1)
    sure_lead = (_BEYOND_ERRORS * (lead * differs).max()).clamp_min(_LEAST_LEAD)
    sure = lead >= sure_lead
    if int(sure.sum()) < _LEAST_SURE:
        return own.new_empty(0)
    own, ensemble = own[sure], ensemble[sure]
    margin_factor = _slope(margins_only(own), margins_only(ensemble))
    own_closeness, closeness = own.mean(1), ensemble.mean(1)
    closeness_factor = _slope(own_closeness - own_closeness.mean(), closeness - closeness.mean())
    closeness_offset = closeness.mean() - closeness_factor * own_closeness.mean()
    return torch.stack([sure_lead, margin_factor, closeness_factor, closeness_offset])


def is_sure(own: Tensor, terms: Tensor) -> Tensor:
    """``[N]``: whether the member's answer stands."""
    sure_lead, _, _, _ = terms.unbind()
    return leads(own) >= sure_lead


def estimate(own: Tensor, terms: Tensor) -> Tensor:
    """The least-squares estimate of the ensemble's scores from the member's."""
    _, margin_factor, closeness_factor, closeness_offset = terms.unbind()
    return margin_factor * margins_only(own) + closeness_factor * own.mean(1, keepdim=True) + closeness_offset


def _slope(x: Tensor, y: Tensor) -> Tensor:
    """Of the least-squares line through the origin; 0 if ``x`` is all zeros."""
    return ((x * y).sum() / x.square().sum()).nan_to_num(0.0, 0.0, 0.0)
