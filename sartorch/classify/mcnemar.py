"""McNemar's test, of whether one classifier is better than another."""

import math

import torch
from torch import Tensor


def mcnemar_z(correct: Tensor, rival_correct: Tensor) -> float:
    """By how many standard errors one classifier beats another, from which samples each got right (McNemar's test).

    The 1 is the continuity correction, without which five lucky samples would pass for significant.
    """
    wins, losses = torch.stack([correct & ~rival_correct, rival_correct & ~correct]).sum(1).tolist()
    return (wins - losses - 1) / math.sqrt(max(1, wins + losses))
