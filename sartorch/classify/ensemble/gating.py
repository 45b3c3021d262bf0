"""Conditional computation: spending more work on uncertain samples alone."""

import torch
from torch import Tensor

from sartorch.core.checks import exporting


def to_work_on(uncertain: Tensor) -> Tensor:
    """Return the indices of the uncertain samples, or of all where picking those would cost more than it saves.

    It would fix the batch size of an export. And it makes the host wait for a GPU, which only a large batch repays.
    """
    if not exporting() and (uncertain.is_cpu or uncertain.shape[0] >= 512):
        return uncertain.nonzero()[:, 0]
    return torch.arange(uncertain.shape[0], device=uncertain.device)


def is_empty(indices: Tensor) -> bool:
    """Whether ``to_work_on`` has left nothing to do. An export cannot ask."""
    return not exporting() and indices.shape[0] == 0
