"""McNemar's test, of whether one classifier is better than another."""

import math

from torch import Tensor


def mcnemar_z(correct: Tensor, rival_correct: Tensor) -> float:
    """By how many standard errors one classifier beats another, from which samples each got right (McNemar's test).

    The 1 is the continuity correction, without which five lucky samples would pass for significant.
    """
    wins = int((correct & ~rival_correct).sum())
    losses = int((rival_correct & ~correct).sum())
    return (wins - losses - 1) / math.sqrt(max(1, wins + losses))
