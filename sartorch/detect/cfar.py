"""Constant false-alarm rate detectors. Each maps amplitude ``[N, H, W]`` to 1 where it raises an alarm, else 0.

NaN marks pixels without data, or masked ones: they raise no alarm and count in no window. Thresholds follow the
number of cells that a window really has, so the rate also holds beside borders and gaps.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from sartorch.core.checks import number, odd
from sartorch.core.step import PixelStep
from sartorch.errors import InputError
from sartorch.preprocess.clutter import rayleigh_factor
from sartorch.preprocess.sums import box_count, box_sum, known_complete


def level_sums(x: Tensor) -> Tensor:
    """``[N, 2]`` in float64: the sum and the number of each image's pixels that are neither NaN nor zero."""
    sums = x.new_zeros([x.shape[0], 2], dtype=torch.float64)
    for strip in x.split(max(1, (1 << 18) // x.shape[2]), 1):
        strip = strip if known_complete(strip) else strip.nan_to_num(0.0)
        sums += torch.stack([strip.sum(2), strip.sign().sum(2)], 1).double().sum(2)
    return sums


def mean_level(sums: Tensor) -> Tensor:
    """The mean amplitude, from ``level_sums``."""
    return sums[..., 0] / sums[..., 1].clamp_min(1)


class CFAR(PixelStep):
    """Base of the detectors: ``pfa`` is the share of Rayleigh clutter pixels that raise an alarm."""

    differentiable = False

    def __init__(self, pfa: float) -> None:
        super().__init__()
        self.pfa = number("pfa", pfa, 0, 1)
        self.reach = 0  # how far from a pixel its threshold looks

    def alarms(self, x: Tensor, level: Tensor | None = None) -> Tensor:
        """The alarms as booleans. ``level`` is the scene's mean amplitude, where ``x`` is only a part of it."""
        raise NotImplementedError

    def _forward(self, x: Tensor) -> Tensor:
        return self.alarms(x.detach()).to(x.dtype)


class FixedCFAR(CFAR):
    """One threshold for the image: ``sqrt(-4 ln(pfa) / π)`` times its mean, exact zeros left out.

    On a bright 8-bit image that can lie above 255, and find nothing.
    """

    def __init__(self, pfa: float = 0.01) -> None:
        super().__init__(pfa)

    def alarms(self, x: Tensor, level: Tensor | None = None) -> Tensor:
        mean = mean_level(level_sums(x)) if level is None else level
        return x > (rayleigh_factor(self.pfa) * mean).to(x.dtype).view(-1, 1, 1)


class WindowCFAR(CFAR):
    """A detector that measures clutter between a ``guard`` square, which should cover a target, and a ``window``."""

    def __init__(self, pfa: float = 1e-6, guard: int = 41, window: int = 61) -> None:
        super().__init__(pfa)
        self.guard, self.window = odd("guard", guard), odd("window", window)
        if self.window <= self.guard:
            raise InputError(f"window must be larger than guard, got {window} and {guard}.")
        self.reach = self.window // 2
        self.least_cells = max(2, (self.window**2 - self.guard**2) // 8)  # with fewer, no alarm is raised

    def _cells(self, x: Tensor) -> Tensor:
        return box_count(x, self.window) - box_count(x, self.guard)

    def _ring_sum(self, values: Tensor) -> Tensor:
        return box_sum(values, self.window) - box_sum(values, self.guard)


class CellAveragingCFAR(WindowCFAR):
    """Power against ``pfa ** (-1/n) - 1`` times the summed power of the window's ``n`` cells."""

    def alarms(self, x: Tensor, level: Tensor | None = None) -> Tensor:
        power, cells = x.nan_to_num(0.0).double().square(), self._cells(x)
        clutter = self._ring_sum(power)
        factor = torch.expm1(-math.log(self.pfa) / cells.clamp_min(1))
        return (power > factor * clutter) & (cells >= self.least_cells) & (clutter > 1e-12 * power)


class TwoParameterCFAR(WindowCFAR):
    """``(x - μ) / σ`` of amplitude against the value that Rayleigh clutter exceeds at the rate ``pfa``."""

    def alarms(self, x: Tensor, level: Tensor | None = None) -> Tensor:
        amplitude, cells = x.nan_to_num(0.0).double(), self._cells(x).clamp_min(1)
        mean = self._ring_sum(amplitude) / cells
        spread = (self._ring_sum(amplitude.square()) / cells - mean.square()).clamp_min(0).sqrt()
        tail, deviation = math.sqrt(-2 * math.log(self.pfa)), math.sqrt(2 - math.pi / 2)
        k = (tail - math.sqrt(math.pi / 2)) / deviation
        # μ and σ are estimates, which raises the rate by a term in 1/n; 0.631 and 0.561 are from Rayleigh's moments.
        correction = (tail - 1 / tail) * deviation * (1 + 0.631 * k + 0.561 * k**2) / 2 + 0.78 * k
        raised = amplitude - mean > (k + correction / cells) * spread + 1e-4 * mean
        return raised & (cells >= self.least_cells) & (mean > 1e-6 * amplitude)


class OrderedStatisticCFAR(WindowCFAR):
    """Power against a multiple of the window's ``rank`` quantile, which other targets in the window hardly move.

    Its cost grows with the window's area, and its memory does not.
    """

    def __init__(self, pfa: float = 1e-6, guard: int = 41, window: int = 61, rank: float = 0.75) -> None:
        super().__init__(pfa, guard, window)
        self.rank = number("rank", rank, 0, 1)

    def alarms(self, x: Tensor, level: Tensor | None = None) -> Tensor:
        cells = self._cells(x).round().long()
        ranks, factors = self._thresholds(x)
        # x exceeds a multiple of the k-th smallest cell exactly when k cells lie below x over that multiple.
        limit, below = x / factors[cells], torch.zeros_like(x)
        padded = pad(x, [self.reach] * 4, value=math.inf)
        for row in range(self.window):
            for column in range(self.window):
                if max(abs(row - self.reach), abs(column - self.reach)) > self.guard // 2:
                    below += padded[:, row : row + x.shape[1], column : column + x.shape[2]] < limit
        return (below >= ranks[cells]) & (cells >= self.least_cells)

    def _thresholds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For each number of cells ``n``: ``k``, and the root of the ``α`` at which ``Π (n-i)/(n-i+α)`` is ``pfa``."""
        n = torch.arange(self.window * self.window + 1, device=x.device).double().clamp_min(1)
        k = (self.rank * n).ceil()
        low, high = torch.full_like(n, -20.0), torch.full_like(n, 20.0)
        for _ in range(40):
            middle = (low + high) / 2
            alpha = middle.exp()
            log_rate = (n + 1).lgamma() - (n - k + 1).lgamma() + (n - k + 1 + alpha).lgamma() - (n + 1 + alpha).lgamma()
            too_often = log_rate > math.log(self.pfa)
            low, high = torch.where(too_often, middle, low), torch.where(too_often, high, middle)
        return k.to(x.dtype), (high / 2).exp().to(x.dtype)
