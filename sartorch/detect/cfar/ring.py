"""Sums over the ring of clutter cells around a pixel: a square ``window`` without the ``guard`` square inside it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad, threshold

from sartorch.core.runtime.memory import batch_factor
from sartorch.preprocess.filters import axis_counts


def as_amplitude(pixels: Tensor) -> Tensor:
    """Convert a scene's stored integers to float32, with NaN for their zeros. Floats are returned as they are."""
    return pixels if pixels.is_floating_point() else threshold(pixels.float(), 0.0, math.nan)


def ring_sum(values: Tensor, guard: int, window: int) -> Tensor:
    """Return the sum over each pixel's ring in ``[N, H, W]``. Pixels beyond the edge count as zero.

    It only adds, so no bright target nearby costs a dark ring its digits, and a pixel's sum is the same in any tile.
    """
    return padded_ring_sum(pad(values, [window // 2] * 4), guard, window)


def padded_ring_sum(padded: Tensor, guard: int, window: int) -> Tensor:
    """Return the ring sums of contiguous images that have a margin of half the window, which the result lacks."""
    count, height, width = padded.shape
    thickness = (window - guard) // 2
    across = thickness + guard  # from the ring's first band to the opposite one
    # As one long row, every addition is a single vectorised loop. What wraps around lands in the margin.
    line = padded.flatten()

    # Down each column: the sum of its parts in the top and bottom bands, and that of the part between them.
    bands = _run_sums(line, thickness, width)
    outer = bands[: -across * width] + bands[across * width :]
    inner = _between_bands(line[thickness * width :], bands[thickness * width :], guard, thickness, width)

    # Along the rows, all is gathered into runs as long as the ring is thick, which are then summed once.
    runs = window // thickness
    length = outer.shape[0] - across
    gathered = _run_sums(outer, runs, thickness)[:length].add_(inner[:length]).add_(inner[across : across + length])
    total = _run_sums(gathered, thickness, 1)
    if window % thickness > 0:
        total.add_(_run_sums(outer[runs * thickness :], window % thickness, 1))
    return total.as_strided([count, height - window + 1, width - window + 1], [height * width, width, 1])


def _between_bands(line: Tensor, bands: Tensor, guard: int, thickness: int, width: int) -> Tensor:
    """Return the sums of ``guard`` rows, as far as possible from ``bands``, the sums of ``thickness`` rows."""
    runs = guard // thickness
    left_over = guard % thickness
    if runs == 0:
        return _run_sums(line, guard, width)
    sums = _run_sums(bands[: -(thickness + left_over) * width], runs, thickness * width)
    if left_over == 0:
        return sums
    return sums + _run_sums(line[runs * thickness * width : -thickness * width], left_over, width)


def _run_sums(line: Tensor, count: int, gap: int) -> Tensor:
    """Return from each place the sum of ``count`` values ``gap`` apart. Runs are doubled, as in a fast power."""
    lengths: list[int] = []
    while count > 1:
        lengths.insert(0, count)
        count = count // 2
    sums = line
    for length in lengths:
        half = length // 2 * gap
        sums = sums[:-half] + sums[half:]
        if length % 2 == 1:
            sums = sums[:-gap].add_(line[2 * half :])
    return sums


def complete_ring_cells(x: Tensor, top: int, bottom: int, guard: int, window: int) -> Tensor:
    """Count each ring's cells in some rows of images without NaN. Rows that are all alike come as one."""
    _, height, width = x.shape
    if top >= window // 2 and bottom + window // 2 <= height:
        bottom = top + 1
    in_window = axis_counts(height, window, x)[top:bottom, None] * axis_counts(width, window, x)
    in_guard = axis_counts(height, guard, x)[top:bottom, None] * axis_counts(width, guard, x)
    return (in_window - in_guard)[None]


def padded_rows(x: Tensor, top: int, bottom: int, margin: int, fill: float) -> Tensor:
    """Return a copy of these rows of ``x`` with a margin on every side, which is ``fill`` beyond the image."""
    first = max(0, top - margin)
    last = min(x.shape[1], bottom + margin)
    return pad(x[:, first:last], [margin, margin, first - (top - margin), bottom + margin - last], value=fill)


def ring_mask(guard: int, window: int, device: torch.device) -> Tensor:
    """Return a mask ``[window, window]`` of the ring's cells."""
    from_middle = (torch.arange(window, device=device) - window // 2).abs()
    return torch.maximum(from_middle[:, None], from_middle) > guard // 2


def cells_below(samples: Tensor, places: Tensor, limits: Tensor, guard: int, window: int) -> Tensor:
    """Return how many cells of the ring around each of ``places`` (image, row and column) lie below its own limit."""
    padded = pad(samples, [window // 2] * 4, value=math.inf)
    _, height, width = padded.shape
    rows, columns = ring_mask(guard, window, samples.device).nonzero().unbind(1)
    offsets = rows * width + columns
    corners = (places[:, 0] * height + places[:, 1]) * width + places[:, 2]
    cells_at_once = (1 << 18) * batch_factor(samples.device)  # on the CPU they stay in the cache
    at_once = max(1, cells_at_once // offsets.shape[0])
    counts = torch.empty_like(limits)
    for start in range(0, limits.shape[0], at_once):
        cells = padded.take(corners[start : start + at_once, None] + offsets)
        counts[start : start + at_once] = cells.lt_(limits[start : start + at_once, None]).sum(1)
    return counts
