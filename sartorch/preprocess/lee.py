"""Lee's speckle filter."""

import math

import torch
from torch import Tensor

from sartorch.core.checks import number, odd
from sartorch.core.devices import allocate
from sartorch.core.step import PixelStep
from sartorch.preprocess.sums import box_count, box_sum, known_complete


class LeeFilter(PixelStep):
    """``m + k (x - m)`` with ``k = max(0, 1 - c² m² / v)``: the local mean where the variance is speckle's alone.

    ``m`` and ``v`` are the window's mean and variance, and ``c² = (4/π - 1) / looks``. NaN marks pixels without data:
    they stay NaN and count in no window.

    >>> LeeFilter()(torch.tensor([[[1.0, 2.0]]]))
    tensor([[[1.5000, 1.5000]]])
    """

    def __init__(self, size: int = 3, looks: float = 1.0) -> None:
        super().__init__()
        self.size, self.looks = odd("size", size), number("looks", looks)

    def _forward(self, x: Tensor) -> Tensor:
        height, reach = x.shape[1], self.size // 2
        rows = max(16 * self.size, (1 << 18) // x.shape[2])  # a scene goes through in strips that fit the cache
        if x.is_cuda or height <= 2 * rows:
            return self._filter(x)
        out = allocate(x, list(x.shape))
        for top in range(0, height, rows):
            first = max(0, top - reach)
            out[:, top : top + rows] = self._filter(x[:, first : top + rows + reach])[
                :, top - first : top - first + rows
            ]
        return out

    def _filter(self, x: Tensor) -> Tensor:
        count, filled = box_count(x, self.size), x
        if not known_complete(x):
            count, filled = count.clamp_min(1), x.nan_to_num(0.0)
        mean = box_sum(filled, self.size) / count
        squared = mean * mean
        variance = (box_sum(filled * filled, self.size) / count).sub_(squared)
        noise = (squared * ((4 / math.pi - 1) / self.looks)).add_(1e-37)
        return torch.lerp(x, mean, noise / torch.maximum(variance, noise))
