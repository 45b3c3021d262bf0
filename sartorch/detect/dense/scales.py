"""At which scales a scene is searched, and which of them is for a target of a given size."""

import math

import torch
from torch import Tensor


def halvings(length: float, limit: float) -> int:
    """How often ``length`` must be halved not to pass ``limit``."""
    return math.ceil(math.log2(max(1, length / limit)))


def suitability(longest_sides: Tensor, scale: int, first_scale: int, last_scale: int) -> Tensor:
    """From 0 to 1: how far boxes of these sizes, in its own pixels, are for this scale and not for the next."""
    shortest, short_enough, long_enough, longest = 8.0, 28.0, 120.0, 170.0  # empirical
    share = torch.ones_like(longest_sides)
    if scale > first_scale:
        share *= ((longest_sides - shortest) / (short_enough - shortest)).clamp(0, 1)
    if scale < last_scale:
        share *= ((longest - longest_sides) / (longest - long_enough)).clamp(0, 1)
    return share
