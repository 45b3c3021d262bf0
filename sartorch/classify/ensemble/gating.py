"""Conditional computation: spending more work on uncertain samples alone."""

import torch
from torch import Tensor

from sartorch.core.checks import exporting


def to_work_on(uncertain: Tensor) -> Tensor:
    """The uncertain samples' indices on the CPU. Elsewhere all: picking would stall the queue or fix the batch size."""
    if uncertain.is_cpu and not exporting():
        return uncertain.nonzero()[:, 0]
    return torch.arange(uncertain.shape[0], device=uncertain.device)


def is_empty(indices: Tensor) -> bool:
    """Whether ``to_work_on`` has left nothing to do. An export cannot ask."""
    return not exporting() and indices.shape[0] == 0
