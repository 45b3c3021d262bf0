"""The mean amplitude of a scene, summed strip by strip."""

import torch
from torch import Tensor

from sartorch.core.checks import exporting
from sartorch.preprocess.sums import known_complete


def level_sums(x: Tensor) -> Tensor:
    """``[N, 2]`` on ``x``'s device: the sum and the number of each image's pixels that are neither NaN nor zero."""
    sums = x.new_zeros([x.shape[0], 2], dtype=torch.float64 if x.is_cpu else x.dtype)
    strip_pixels = 1 << 18  # few enough to stay in the cache
    for strip in [x] if exporting() or not x.is_cpu else list(x.split(max(1, strip_pixels // x.shape[2]), 1)):
        if not known_complete(strip):
            strip = strip.nan_to_num(0.0)
        row_sums = strip.sum(2)
        row_counts = strip.sign().sum(2)
        sums += torch.stack([row_sums, row_counts], 1).to(sums.dtype).sum(2)
    return sums


def mean_level(sums: Tensor) -> Tensor:
    """The mean amplitude, from ``level_sums``."""
    total, count = sums.unbind(-1)
    return total / count.clamp_min(1)
