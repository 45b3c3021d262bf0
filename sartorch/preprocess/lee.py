"""Lee's speckle filter."""

import math

import torch
from torch import Tensor

from sartorch.core.checks import check_float, check_odd
from sartorch.core.runtime.devices import allocate
from sartorch.core.step import PixelStep
from sartorch.preprocess.sums import box_count, box_sum, known_complete


class LeeFilter(PixelStep):
    """Lee filter: ``m + k (x - m)`` with ``k = max(0, 1 - c² m² / v)``, the local mean where speckle explains ``v``.

    ``m`` and ``v`` are the window's mean and variance, and ``c² = (4/π - 1) / looks``. NaN marks pixels without data:
    they stay NaN and count in no window.

    Args:
        size: The window's side; odd.
        looks: The image's equivalent number of looks (ENL). More looks mean less speckle, and so less smoothing.

    >>> LeeFilter()(torch.tensor([[[1.0, 2.0]]]))
    tensor([[[1.5000, 1.5000]]])
    """

    splits_channels = True

    def __init__(self, size: int = 3, looks: float = 1.0) -> None:
        super().__init__()
        self.size = check_odd("size", size)
        self.looks = check_float("looks", looks)

    def _forward(self, x: Tensor) -> Tensor:
        height = x.shape[1]
        rows = self._strip_rows(x.shape[2])
        if x.is_cuda or height <= 2 * rows:
            return self._filter(x)
        reach = self.size // 2
        out = allocate(x, list(x.shape))
        for top in range(0, height, rows):
            above = min(top, reach)  # the rows before the strip that its windows cover
            with_margins = x[:, top - above : top + rows + reach]
            out[:, top : top + rows] = self._filter(with_margins)[:, above : above + rows]
        return out

    def _strip_rows(self, width: int) -> int:
        """The height of the strips in which a scene goes through. It sets the speed alone."""
        least = 16 * self.size  # so that the margins, which are filtered twice, are a small part
        return max(least, (1 << 18) // width)  # 1 MB in float32, which stays in the cache

    def _filter(self, x: Tensor) -> Tensor:
        count = box_count(x, self.size)
        filled = x
        if not known_complete(x):
            count = count.clamp_min(1)
            filled = x.nan_to_num(0.0)
        mean = box_sum(filled, self.size) / count
        squared_mean = mean * mean
        variance = (box_sum(filled * filled, self.size) / count).sub_(squared_mean)
        rayleigh_variance = 4 / math.pi - 1  # of one look's amplitude, over its squared mean
        guard = 1e-37  # against division by zero in a blank window; just above float32's denormal numbers
        speckle_variance = (squared_mean * (rayleigh_variance / self.looks)).add_(guard)
        speckle_share = speckle_variance / torch.maximum(variance, speckle_variance)
        return torch.lerp(x, mean, speckle_share)
