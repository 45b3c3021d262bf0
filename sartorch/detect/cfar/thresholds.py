"""Constant false-alarm rate detectors. Each maps amplitude ``[N, H, W]`` to 1 where it raises an alarm, else 0.

NaN marks pixels without data, or masked ones: they raise no alarm and count in no window. Thresholds follow the
number of cells that a window really has, so the rate also holds beside borders and gaps.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, threshold

from sartorch.core.checks import as_real, check_float, check_int, check_odd, is_plain, is_traced
from sartorch.core.runtime.threads import map_on_workers
from sartorch.core.step import PixelStep
from sartorch.detect.cfar.ring import (
    as_amplitude,
    cells_below,
    complete_ring_cells,
    padded_ring_sum,
    padded_rows,
    ring_mask,
    ring_sum,
)
from sartorch.detect.cfar.screening import Screen, core_sides
from sartorch.detect.levels import level_sums, mean_level
from sartorch.errors import InputError
from sartorch.preprocess.filters import data_weights, known_complete
from sartorch.preprocess.thresholds import rayleigh_factor

LARGEST_STEP = 32  #: between the pixels at which clutter is measured; tiles start at multiples of it


class CFAR(PixelStep):
    """Base of the detectors: ``pfa`` is the share of Rayleigh clutter pixels that raise an alarm."""

    differentiable = False

    def __init__(self, pfa: float) -> None:
        super().__init__()
        self.pfa = check_float("pfa", pfa, 0, 1)
        self.reach = 0  # how far from a pixel its threshold looks

    def alarms(self, x: Tensor, level: Tensor | None = None) -> Tensor:
        """Return the alarms as booleans ``[N, H, W]``.

        Args:
            x: Amplitude ``[N, H, W]``, NaN where there is no data.
            level: The scene's mean amplitude, where ``x`` is only a part of it. Only ``FixedCFAR`` uses it.
        """
        raise NotImplementedError

    def cramped_alarms(self, image: Tensor, level: Tensor) -> Tensor | None:
        """Return the alarms ``[H, W]`` where an image is too small for ``alarms`` to raise any, or else None."""
        return None

    def _forward(self, x: Tensor) -> Tensor:
        return self.alarms(x.detach()).to(x.dtype)


class FixedCFAR(CFAR):
    """Global CFAR, with one threshold: ``sqrt(-4 ln(pfa) / π)`` times its mean, exact zeros left out.

    On a bright 8-bit image that can lie above 255, and find nothing.

    Args:
        pfa: The share of Rayleigh clutter pixels that raise an alarm.
    """

    def __init__(self, pfa: float = 0.01) -> None:
        super().__init__(pfa)

    def alarms(self, x: Tensor, level: Tensor | None = None) -> Tensor:
        mean = mean_level(level_sums(x)) if level is None else level
        threshold = (rayleigh_factor(self.pfa) * mean).to(x.dtype)
        return x > threshold.view(-1, 1, 1)


class WindowCFAR(CFAR):
    """A detector that measures clutter between a ``guard`` square, which should cover a target, and a ``window``."""

    def __init__(self, pfa: float = 1e-6, guard: int = 41, window: int = 61, step: int = 1) -> None:
        super().__init__(pfa)
        self.guard = check_odd("guard", guard)
        self.window = check_odd("window", window)
        if self.window <= self.guard:
            raise InputError(f"window must be larger than guard, got {window} and {guard}.")
        self.step = check_int("step", step)
        if LARGEST_STEP % self.step:
            raise InputError(f"step must be a power of two up to {LARGEST_STEP}, got {step}.")
        self.reach = self.window // 2 if self.step == 1 else self.step * (self.window // 2 + 1)
        # With data in less than an eighth of the ring, no alarm is raised. In an image's corner it is about a quarter.
        self.least_cells = max(2, (self.window**2 - self.guard**2) // 8)
        inner, outer = core_sides(self.guard, self.window)
        self._has_cores = self.step == 1 and outer - inner >= 4  # those of a thinner ring would rule out little
        self._part_aspect = 8 if isinstance(self, CellAveragingCFAR) else 1  # which holds less for each pixel

    def alarms(self, x: Tensor, level: Tensor | None = None) -> Tensor:
        x = as_real(x.detach())
        if not x.is_cpu or is_traced():  # no branch on values, and no gain from parts
            return self._alarms_in(x, 0, x.shape[1]).to(torch.bool)
        alarms = _no_alarms(x)
        places = self._places(x)
        alarms[places[:, 0], places[:, 1], places[:, 2]] = alarms.new_ones([1])
        return alarms

    def _places(self, x: Tensor) -> Tensor:
        """Return the image, row and column ``[P, 3]`` of each alarm, in no order. ``x`` is as for ``as_amplitude``.

        It works on parts that stay in the CPU's cache.
        """
        _, height, width = x.shape
        rows = 2 * self.step * max(2 * self.window, 256 // self.step)
        columns = self._part_aspect * rows
        parts: list[list[int]] = []
        for top in range(0, height, rows):
            for left in range(0, width, columns):
                parts.append([top, min(height, top + rows), left, min(width, left + columns)])
        if not torch.jit.is_scripting():  # noqa: SIM102 - TorchScript skips only a test that stands alone
            if is_plain(x):
                work = partial(self._screened_places, x)
                return torch.cat(map_on_workers(work, parts)) if len(parts) > 1 else work(parts[0])
        return torch.cat([self._places_in(x, part) for part in parts])

    @np.errstate(over="ignore", under="ignore", invalid="ignore")  # which also restores the size of the buffer
    def _screened_places(self, x: Tensor, part: list[int]) -> Tensor:
        """Return what ``_places_in`` does, from few rings where it can. TorchScript does not compile this."""
        np.setbufsize(1024)  # NumPy copies rows that are shorter than its buffer, which takes as long as the arithmetic
        screen = Screen(x.numpy(), part, self.guard, self.window)
        places = self._screen(screen) if self._has_cores else None
        return self._places_in(x, part) if places is None else torch.from_numpy(places + screen.origin).T

    def _screen(self, screen: Screen) -> np.ndarray | None:
        """Return the places of the alarms in a part, or None if it is better to evaluate every ring."""
        return None

    def _places_in(self, x: Tensor, part: list[int]) -> Tensor:
        """Return the places of the alarms between the top, bottom, left and right of ``part``."""
        top, bottom, left, right = part
        margin = self.step * (self.window // 2)
        above, before = min(top, margin), min(left, margin)
        seen = as_amplitude(x[:, top - above : bottom + margin, left - before : right + margin])
        alarms = self._alarms_in(seen, above, above + bottom - top)[:, :, before : before + right - left]
        return alarms.nonzero() + torch.tensor([0, top, left], device=x.device)

    def _alarms_in(self, x: Tensor, top: int, bottom: int) -> Tensor:
        """Return 1 or 0 for each pixel in these rows of ``x``. ``top`` is a multiple of the step."""
        raise NotImplementedError

    def _clutter(self, x: Tensor, top: int, bottom: int) -> tuple[Tensor, Tensor]:
        """Return a copy of the samples in these rows' rings, with zeros for gaps, and how many cells each ring has."""
        samples = self._sampled(x)
        first = top // self.step
        last = (bottom + self.step - 1) // self.step
        if known_complete(samples):
            cells = complete_ring_cells(samples, first, last, self.guard, self.window)
            return padded_rows(samples, first, last, self.window // 2, 0.0), cells
        padded = padded_rows(samples, first, last, self.window // 2, math.nan)
        cells = padded_ring_sum(data_weights(padded), self.guard, self.window)
        return padded.nan_to_num_(0.0), cells

    def cramped_alarms(self, image: Tensor, level: Tensor) -> Tensor | None:
        """Take the whole image as the clutter of those pixels whose ring lies mostly beyond it."""
        if min(image.shape) > 2 * self.reach:
            return None
        cells = self._cells(torch.zeros_like(self._sampled(image[None])))
        if max(image.shape) <= 4 * self.reach:  # so that one tile has it all. A target may fill much of it
            level = image.nanmedian() * math.sqrt(math.pi / math.log(16))  # Rayleigh's mean, from its median
        return self._spread(cells < self.least_cells, image[None])[0] & (image > rayleigh_factor(self.pfa) * level)

    def _sampled(self, x: Tensor) -> Tensor:
        """Return the pixels at which clutter is measured."""
        return x if self.step == 1 else x[:, :: self.step, :: self.step]

    def _spread(self, values: Tensor, x: Tensor) -> Tensor:
        """Repeat the values at the sampled pixels for every pixel of ``x``."""
        return values if self.step == 1 else self._enlarged(values)[:, : x.shape[1], : x.shape[2]]

    def _enlarged(self, values: Tensor) -> Tensor:
        return values.repeat_interleave(self.step, 2).repeat_interleave(self.step, 1)

    def _cells(self, x: Tensor) -> Tensor:
        """Return how many pixels of each ring have data, in a shape that broadcasts against ``x``."""
        if known_complete(x):
            return complete_ring_cells(x, 0, x.shape[1], self.guard, self.window)
        return ring_sum(data_weights(x), self.guard, self.window)


class CellAveragingCFAR(WindowCFAR):
    """Cell-averaging CFAR (CA-CFAR): power against ``pfa ** (-1/n) - 1`` times the summed power of ``n`` cells.

    Args:
        pfa: The share of Rayleigh clutter pixels that raise an alarm.
        guard: The odd side of the square around a pixel that is left out of its clutter. It should cover a target.
        window: The odd side of the larger square in which the clutter is measured.
        step: Clutter is measured at every so many pixels, which ``guard`` and ``window`` then count: 1, 2, 4, 8, 16 or
            32. It makes large windows cheap.
    """

    def _screen(self, screen: Screen) -> np.ndarray | None:
        rounding = 1e-4  # far more than float32 loses in a sum
        factor = (1 - rounding) * math.expm1(-math.log(self.pfa) / (self.window**2 - self.guard**2))
        power = screen.plane(np.result_type(screen.seen, np.float32))
        np.square(screen.seen, out=power[screen.inside], dtype=power.dtype)
        if screen.seen.dtype.kind != "f":
            has_gaps = screen.seen.min() == 0
        else:
            total = float(torch.from_numpy(power).sum())
            if has_gaps := math.isnan(total):
                total = float(torch.from_numpy(power).nan_to_num_(0.0, math.inf).sum())
            # Float32 needs room for the sums, and for much darker pixels. A part with no amplitude at all needs none.
            if not 1e-6 < total < 1e30 and (np.abs(screen.seen) > 0).any():
                return None
        sums = screen.sums(power)
        places = screen.over(power, factor * sums.cores, sums.blocks)
        if screen.is_crowded(places):
            return None
        ratios = screen.ring_sums(sums, places) / screen.at(power, places)
        is_possible = factor * ratios < 1
        places, ratios = places[:, is_possible], ratios[is_possible]
        limits = self._ratio_limits(torch.from_numpy(screen.cells(places, has_gaps).astype(power.dtype)))
        return places[:, (_unless_black(torch.from_numpy(ratios)) < limits).numpy()]

    def _alarms_in(self, x: Tensor, top: int, bottom: int) -> Tensor:
        x = _in_range(x)
        padded, cells = self._clutter(x, top, bottom)
        clutter = padded_ring_sum(padded.pow_(2), self.guard, self.window)
        pixels = x[:, top:bottom]
        ratios = self._spread(clutter, pixels) / pixels.square()
        ratios, limits = _unless_black(ratios), self._spread(self._ratio_limits(cells), pixels)
        # A comparison in place gives floats, which is several times as fast as booleans.
        return ratios < limits if is_traced() else ratios.lt_(limits)

    def _ratio_limits(self, cells: Tensor) -> Tensor:
        """Return the ratio of a ring's power to its pixel's under which that is an alarm, for so many cells."""
        factors = torch.expm1(-math.log(self.pfa) / cells.clamp_min(1))
        return 1 / factors.masked_fill_(cells < self.least_cells, math.inf)


def _no_alarms(x: Tensor) -> Tensor:
    """Return false for each pixel on the CPU. NumPy asks the system for zeros, where torch would write every page."""
    if not torch.jit.is_scripting():
        return torch.from_numpy(np.zeros(x.shape, bool))
    return x.new_zeros(x.shape, dtype=torch.bool)


def _unless_black(ratios: Tensor) -> Tensor:
    """Set the ratios to infinity, in place, where a ring is black beside its pixel."""
    return threshold(ratios, 1e-12, math.inf, inplace=True)


def _in_range(x: Tensor) -> Tensor:
    """Scale by a power of two, which rounds nothing, so that the squares and their sums fit float32."""
    peak = x.nan_to_num(0.0).amax([1, 2], keepdim=True).clamp_min(1e-26)
    return x * 2.0 ** (40 - peak.log2().ceil())  # not exp2, whose CUDA kernel is compiled at run time


class TwoParameterCFAR(WindowCFAR):
    """Two-parameter CFAR: ``(x - μ) / σ`` of amplitude against what Rayleigh clutter exceeds at the rate ``pfa``.

    Args:
        pfa: The share of Rayleigh clutter pixels that raise an alarm.
        guard: The odd side of the square around a pixel that is left out of its clutter. It should cover a target.
        window: The odd side of the larger square in which the clutter is measured.
        step: Clutter is measured at every so many pixels, which ``guard`` and ``window`` then count: 1, 2, 4, 8, 16 or
            32. It makes large windows cheap.
    """

    def _screen(self, screen: Screen) -> np.ndarray | None:
        """Screen by the core's moments: a ring's squared distances from its mean add up to no less than its core's."""
        full = self.window**2 - self.guard**2
        deviations = float(self._deviations(torch.tensor([self.least_cells, full], device="cpu")).min())
        amplitude = screen.plane(np.float64)
        amplitude[screen.inside] = screen.seen
        if deviations <= 0 or not torch.from_numpy(amplitude).nan_to_num_(0.0, -math.inf).amin() >= 0:
            return None  # the bound needs finite amplitude
        moments = [screen.sums(plane) for plane in (amplitude, np.square(amplitude), screen.has_data())]
        sums, squares, cells = (each.cores for each in moments)
        scatter = (1 - 1e-9) * squares - np.square(sums) / np.maximum(cells, 1)  # less far more than rounding adds
        limits = sums / full + deviations * np.sqrt(np.maximum(scatter, 0) / full)
        places = screen.over(amplitude, (1 - 1e-6) * limits)
        if screen.is_crowded(places):
            return None
        sums, squares, cells = (screen.ring_sums(each, places) for each in moments)
        cells = cells.astype(np.result_type(screen.seen, np.float32))
        lowest, highest = self._limits(*map(torch.from_numpy, (sums, squares, cells)))
        own = screen.at(amplitude, places)
        return places[:, (own > lowest.numpy()) & (own < highest.numpy())]

    def _alarms_in(self, x: Tensor, top: int, bottom: int) -> Tensor:
        padded, cells = self._clutter(x, top, bottom)
        # Most GPUs are far slower in float64. Float32 holds the variance of speckle, but not of a nearly even image.
        amplitude = padded.to(torch.float64 if x.is_cpu else x.dtype)
        sums = padded_ring_sum(amplitude, self.guard, self.window)
        lowest, highest = self._limits(sums, padded_ring_sum(amplitude.square(), self.guard, self.window), cells)
        pixels = x[:, top:bottom]
        return (pixels > self._spread(lowest, pixels)) & (pixels < self._spread(highest, pixels))

    def _limits(self, sums: Tensor, squares: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
        """Return the amplitudes between which a pixel raises an alarm, from its ring's sums, in the cells' type."""
        blank = 1e-6  # a ring whose mean is less than this share of the pixel is black, but for the sums' rounding
        least_excess = 1e-4  # of the mean, so that rounding raises no alarm in an even image
        cells = cells.clamp_min(1)
        mean = sums / cells
        spread = (squares / cells - mean.square()).clamp_min(0).sqrt()
        lowest = ((1 + least_excess) * mean + self._deviations(cells) * spread).to(cells.dtype)
        return torch.where(cells >= self.least_cells, lowest, math.inf), (mean / blank).to(cells.dtype)

    def _deviations(self, cells: Tensor) -> Tensor:
        """Return how many ``σ`` above ``μ`` the threshold lies, when both are estimated from so many cells."""
        # Of the Rayleigh distribution with a scale of 1:
        mean = math.sqrt(math.pi / 2)
        deviation = math.sqrt(2 - math.pi / 2)
        tail = math.sqrt(-2 * math.log(self.pfa))  # the value that is exceeded at the rate pfa
        skewness = 0.631
        variance_of_sigma = 0.561  # (kurtosis - 1) / 4; this and the next are relative to σ, and times the cells
        bias_of_sigma = 0.78  # 1/2 + (kurtosis - 1) / 8
        k = (tail - mean) / deviation
        # The estimate of μ + kσ scatters and falls short. Each raises the rate by a term in 1 / cells.
        scatter = 1 + skewness * k + variance_of_sigma * k**2
        steepness = (tail - 1 / tail) * deviation  # how fast the density falls at the threshold
        correction = steepness * scatter / 2 + bias_of_sigma * k
        return k + correction / cells


class OrderedStatisticCFAR(WindowCFAR):
    """Ordered-statistic CFAR (OS-CFAR): power against a multiple of a quantile, which other targets hardly move.

    Most pixels are ruled out at a cost that hardly grows with the window. Under ``torch.compile``, ``torch.export``
    and ``torch.vmap``, every cell of every ring is counted.

    Args:
        pfa: The share of Rayleigh clutter pixels that raise an alarm.
        guard: The odd side of the square around a pixel that is left out of its clutter. It should cover a target.
        window: The odd side of the larger square in which the clutter is measured.
        rank: The quantile of the window's cells that stands for the clutter.
        step: Clutter is measured at every so many pixels, which ``guard`` and ``window`` then count: 1, 2, 4, 8, 16 or
            32. It makes large windows cheap.
    """

    reads_values = True

    def __init__(self, pfa: float = 1e-6, guard: int = 41, window: int = 61, rank: float = 0.75, step: int = 1) -> None:
        super().__init__(pfa, guard, window, step)
        self.rank = check_float("rank", rank, 0, 1)
        self._ranks, self._factors = (table.tolist() for table in self._thresholds())

    def _screen(self, screen: Screen) -> np.ndarray | None:
        """Screen by a ladder of levels. A ring's quantile reaches a level if too many cells of its core do."""
        amplitude = screen.plane(np.result_type(screen.seen, np.float32), beyond=math.nan)
        amplitude[screen.inside] = as_amplitude(torch.from_numpy(screen.seen)).numpy()
        full = self.window**2 - self.guard**2
        levels = _rungs(torch.from_numpy(amplitude), 16).numpy()
        most_over = full - self._ranks[full]
        reached = np.sum([screen.sums(amplitude >= level).cores > most_over for level in levels], 0, np.uint8)
        least_factor = (1 - 1e-6) * min(self._factors[self.least_cells : full + 1])
        places = screen.over(amplitude, np.insert(least_factor * levels, 0, -math.inf).take(reached))
        if levels[0] < 0 or 8 * places.shape[1] > amplitude.size:
            return None
        cells = screen.cells(places, has_gaps=bool(np.isnan(amplitude[screen.inside]).any()))
        limits = screen.at(amplitude, places) / np.array(self._factors, amplitude.dtype)[cells]
        below = screen.count(amplitude, places, limits)
        return places[:, (below >= np.array(self._ranks)[cells]) & (cells >= self.least_cells)]

    def _alarms_in(self, x: Tensor, top: int, bottom: int) -> Tensor:
        samples = self._sampled(x)
        cells = self._spread(self._cells(samples).round().long(), x)
        ranks, factors = torch.tensor([self._ranks, self._factors], dtype=x.dtype, device=x.device).unbind(0)
        # x exceeds a multiple of the k-th smallest cell exactly when k cells lie below x over that multiple.
        limit = x / factors[cells]
        if not is_traced():
            return self._count_few(samples, limit, ranks, cells)[:, top:bottom]
        return ((self._count_all(samples, limit) >= ranks[cells]) & (cells >= self.least_cells))[:, top:bottom]

    def _count_all(self, samples: Tensor, limit: Tensor) -> Tensor:
        """Return how many cells of each pixel's ring lie below its ``limit``."""
        below = torch.zeros_like(limit)
        middle = self.window // 2
        padded = self._enlarged(pad(samples, [middle] * 4, value=math.inf))
        _, height, width = limit.shape
        span = 2 * middle * self.step + 1
        lines = padded.unfold(2, span, 1)[:, :, :width, :: self.step]  # each pixel's row of a window
        for row, in_ring in enumerate(ring_mask(self.guard, self.window, limit.device).unbind()):
            top = row * self.step
            below = below + ((lines[:, top : top + height] < limit[..., None]) & in_ring).sum(3)
        return below

    def _count_few(self, samples: Tensor, limit: Tensor, ranks: Tensor, cells: Tensor) -> Tensor:
        """Return the alarms, counting cells only where ``limit`` is above a lower bound of the ring's quantile."""
        bound = self._spread(self._lower_bound(samples, ranks[self._cells(samples).round().long()]), limit)
        alarms = (limit > bound) & (cells >= self.least_cells)
        places = alarms.nonzero()
        on_samples = torch.cat([places[:, :1], torch.div(places[:, 1:], self.step, rounding_mode="floor")], 1)
        below = cells_below(samples, on_samples, limit[alarms], self.guard, self.window)
        return alarms.masked_scatter(alarms, below >= ranks[cells.expand_as(alarms)[alarms]])

    def _lower_bound(self, samples: Tensor, ranks: Tensor) -> Tensor:
        """Return for each ring the highest of a few quantiles that fewer than ``ranks`` cells lie below."""
        bound = torch.full_like(samples, -math.inf)
        for level in _rungs(samples, 8).unbind():
            too_few = ring_sum(samples.clone().lt_(level), self.guard, self.window) < ranks
            bound = torch.where(too_few, level, bound)
        return bound

    def _thresholds(self) -> tuple[Tensor, Tensor]:
        """Return ``k`` and ``√α`` for each number of cells ``n``, such that ``Π (n-i)/(n-i+α)`` is ``pfa``."""
        n = torch.arange(self.window * self.window + 1, device="cpu").double().clamp_min(1)
        k = (self.rank * n).ceil()
        log_alpha_limit = 20.0  # the search for ln α starts this far on either side of 0
        low = torch.full_like(n, -log_alpha_limit)
        high = torch.full_like(n, log_alpha_limit)
        for _ in range(40):  # bisections, to well below float32's precision
            middle = (low + high) / 2
            alpha = middle.exp()
            log_rate = (n + 1).lgamma() - (n - k + 1).lgamma() + (n - k + 1 + alpha).lgamma() - (n + 1 + alpha).lgamma()
            too_often = log_rate > math.log(self.pfa)
            low = torch.where(too_often, middle, low)
            high = torch.where(too_often, high, middle)
        return k, (high / 2).exp()


def _rungs(samples: Tensor, count: int) -> Tensor:
    """Return the rising quantiles that cut a few of the samples with data into ``count`` equal shares."""
    some = samples.flatten()[:: 1 + samples.numel() // 4096].nan_to_num(math.inf).sort().values
    return some[torch.arange(1, count, device=samples.device) * some.isfinite().sum() // count]
