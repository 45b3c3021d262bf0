"""Spending more work on doubtful samples alone."""

import torch
from torch import Tensor

from sartorch.core.checks import exporting


def leads(scores: Tensor) -> Tensor:
    """``[N]``: by how much each sample's best score exceeds its second."""
    best_two = scores.topk(2).values
    return best_two[:, 0] - best_two[:, 1]


def to_work_on(doubtful: Tensor) -> Tensor:
    """The doubtful samples' indices on the CPU. Elsewhere all: picking would stall the queue or fix the batch size."""
    if doubtful.is_cpu and not exporting():
        return doubtful.nonzero()[:, 0]
    return torch.arange(doubtful.shape[0], device=doubtful.device)


def is_empty(indices: Tensor) -> bool:
    """Whether ``to_work_on`` has left nothing to do. An export cannot ask."""
    return not exporting() and indices.shape[0] == 0
