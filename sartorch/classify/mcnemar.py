"""McNemar's test, of whether one classifier is better than another."""

import math

from torch import Tensor


def lead(right: Tensor, rival_right: Tensor) -> float:
    """By how many standard errors one classifier beats another, from which samples each got right (McNemar's test).

    The 1 corrects for counts being whole numbers, without which five lucky samples would pass for a clear lead.
    """
    wins = int((right & ~rival_right).sum())
    losses = int((rival_right & ~right).sum())
    return (wins - losses - 1) / math.sqrt(max(1, wins + losses))
