"""Removing the ground around a target."""

import math

import torch
from torch import Tensor

from sartorch.core.checks import check_float
from sartorch.core.step import PixelStep


def rayleigh_factor(pfa: float) -> float:
    """The multiple of the mean that Rayleigh amplitude exceeds with probability ``pfa``."""
    return math.sqrt(-4 * math.log(pfa) / math.pi)


def frame_mean(x: Tensor, border: float) -> Tensor:
    """The mean of each chip's outer frame, ``border`` of its side wide, as ``[N, 1, 1]``."""
    rows = max(1, int(x.shape[1] * border))
    columns = max(1, int(x.shape[2] * border))
    sides = x[:, rows:-rows]
    parts = [x[:, :rows], x[:, -rows:], sides[:, :, :columns], sides[:, :, -columns:]]
    frame = torch.cat([part.flatten(1) for part in parts], 1)
    return frame.mean(1)[:, None, None]


class SuppressClutter(PixelStep):
    """CFAR clutter suppression: set to zero each pixel at or below ``sqrt(-4 ln(pfa) / π)`` times the clutter's mean.

    Args:
        pfa: The share of Rayleigh clutter pixels that survive.
        border: Width of the frame in which the clutter is measured, as a share of the chip's side.

    >>> chip = torch.ones(1, 9, 9)
    >>> chip[0, 4, 4] = 10
    >>> SuppressClutter()(chip).sum()
    tensor(10.)
    """

    splits_channels = True

    def __init__(self, pfa: float = 0.01, border: float = 0.125) -> None:
        super().__init__()
        self.pfa = check_float("pfa", pfa, 0, 1)
        self.border = check_float("border", border, 0, 0.5)

    def _forward(self, x: Tensor) -> Tensor:
        threshold = rayleigh_factor(self.pfa) * frame_mean(x, self.border)
        return x * (x > threshold)
