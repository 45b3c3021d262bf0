"""Sums over the ring of clutter cells around a pixel: a square ``window`` without the ``guard`` square inside it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from sartorch.core.runtime.memory import batch_factor
from sartorch.preprocess.filters import axis_counts, known_complete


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


def ring_cells(x: Tensor, guard: int, window: int) -> Tensor:
    """Return how many pixels of each ring have data, in a shape that broadcasts against ``x``."""
    if known_complete(x):
        return complete_ring_cells(x, 0, x.shape[1], guard, window)
    return ring_sum((~x.isnan()).to(x.dtype), guard, window)


def complete_ring_cells(x: Tensor, top: int, bottom: int, guard: int, window: int) -> Tensor:
    """Count each ring's cells in some rows of images without NaN. Rows that are all alike come as one."""
    _, height, width = x.shape
    if top >= window // 2 and bottom + window // 2 <= height:
        bottom = top + 1
    in_window = axis_counts(height, window, x)[top:bottom, None] * axis_counts(width, window, x)
    in_guard = axis_counts(height, guard, x)[top:bottom, None] * axis_counts(width, guard, x)
    return (in_window - in_guard)[None]


def complete_cells_at(x: Tensor, rows: Tensor, columns: Tensor, guard: int, window: int) -> Tensor:
    """Count the cells of the rings around single pixels, in images without NaN."""
    _, height, width = x.shape
    in_window = axis_counts(height, window, x)[rows] * axis_counts(width, window, x)[columns]
    in_guard = axis_counts(height, guard, x)[rows] * axis_counts(width, guard, x)[columns]
    return in_window - in_guard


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


def _run_length() -> int:
    """Return how many pixels of a row are first compared as one. TorchScript reads no constant of a module."""
    return 64


def block_ring(guard: int, window: int) -> tuple[int, int]:
    """Return the guard and the window of a core, in blocks. See ``possible_alarms``."""
    return (guard // 2 + 1) // 2 * 2 + 1, (window // 2 - 1) // 2 * 2 + 1


def padded_power(x: Tensor, top: int, bottom: int, window: int) -> Tensor:
    """Return the squares of these rows, extended to whole blocks and runs, with a margin of half the window.

    It is zero beyond the image.
    """
    count, height, width = x.shape
    margin = window // 2
    bottom += (bottom - top) % 2
    first, last = max(0, top - margin), min(height, bottom + margin)
    above = first - (top - margin)
    power = x.new_empty([count, bottom - top + 2 * margin, width + -width % _run_length() + 2 * margin])
    # Only the margin is filled, so that the rest is written once.
    power[:, :above] = 0
    power[:, above + last - first :] = 0
    power[:, :, :margin] = 0
    power[:, :, margin + width :] = 0
    rows = x[:, first:last]
    torch.mul(rows, rows, out=power[:, above : above + last - first, margin : margin + width])
    return power


def possible_alarms(power: Tensor, guard: int, window: int, pfa: float) -> tuple[Tensor, Tensor]:
    """Return the places of the pixels that a bound does not rule out, and their cores' power. NaN is not allowed.

    A block is 2 × 2 pixels. The blocks that lie in the rings of all its pixels are its core, which holds no more power
    than any of those rings, and a ring with fewer cells has a higher factor. So no pixel raises an alarm in cell
    averaging unless it exceeds a full ring's factor times its core's power. With the usual windows the core is 78% of
    the ring, and few rings are left to be summed.

    Places are an image, a row and a column, ``[K, 3]``, and count from within the margin of ``padded_power``.
    """
    rounding = 1e-4  # far more than float32 loses in a sum
    factor = (1 - rounding) * math.expm1(-math.log(pfa) / (window * window - guard * guard))
    inner, outer = block_ring(guard, window)
    margin, run = window // 2, _run_length()
    spare = margin - outer // 2 * 2  # of the margin, which lies in no core
    used = power[:, spare:-spare, spare:-spare]
    pairs = used[:, 0::2] + used[:, 1::2]
    cores = padded_ring_sum(pairs[:, :, 0::2] + pairs[:, :, 1::2], inner, outer)

    # First by runs of blocks: the brightest pixel against the darkest core.
    own = power[:, margin:-margin, margin:-margin]
    brightest = own.unflatten(2, [-1, run]).amax(3)
    brightest = torch.maximum(brightest[:, 0::2], brightest[:, 1::2])
    core_runs = cores.unflatten(2, [-1, run // 2])
    images, block_rows, numbers = (brightest > factor * core_runs.amin(3)).nonzero().unbind(1)

    corners = torch.stack([images, 2 * block_rows, run * numbers], 1)
    starts = _flat(power, corners, window)[:, None] + torch.arange(2, device=power.device) * power.shape[2]
    pixels = _runs_from(power, starts, run)
    their_cores = core_runs[images, block_rows, numbers].repeat_interleave(2, 1)
    found, rows, columns = pixels.sub_(their_cores[:, None], alpha=factor).clamp_min_(0).nonzero().unbind(1)
    return corners[found] + torch.stack([torch.zeros_like(rows), rows, columns], 1), their_cores[found, columns]


def beyond_cores(power: Tensor, places: Tensor, guard: int, window: int) -> Tensor:
    """Return the power ``[K]`` of the rings around ``places`` that lies outside their cores."""
    inner, outer = block_ring(guard, window)
    cells = ring_mask(guard, window, power.device).nonzero() - window // 2  # from a block's upper left pixel
    blocks_away = torch.div(cells, 2, rounding_mode="floor").abs().amax(1)
    down, right = cells[(blocks_away <= inner // 2) | (blocks_away > outer // 2)].unbind(1)
    down = down * power.shape[2]
    offsets = torch.stack([down + right, down - right, right - down, -down - right])  # mirrored, for the other three
    corners = 2 * (places[:, 1] % 2) + places[:, 2] % 2
    centres = _flat(power, places, window)
    if power.numel() < 1 << 31:  # half the bytes to make and to read
        offsets, centres = offsets.int(), centres.int()
    at_once = max(1, (1 << 16) // offsets.shape[1])  # few enough to stay in the cache
    sums = [power.new_zeros([0])]
    for start in range(0, places.shape[0], at_once):
        stop = start + at_once
        indices = offsets.index_select(0, corners[start:stop]).add_(centres[start:stop, None])
        sums.append(power.flatten().index_select(0, indices.flatten()).view_as(indices).sum(1))
    return torch.cat(sums)


def cells_at(padded: Tensor, places: Tensor, guard: int, window: int) -> Tensor:
    """Count the cells that are not NaN in the rings around ``places``. The images' margin is half the window."""
    row_starts = (torch.arange(window, device=padded.device) - window // 2) * padded.shape[2] - window // 2
    mask = ring_mask(guard, window, padded.device).to(padded.dtype)
    at_once = max(1, (1 << 18) // (window * window))  # few enough to stay in the cache
    counts = [
        _runs_from(padded, centres[:, None] + row_starts, window).ge_(-math.inf).mul_(mask).sum([1, 2])
        for centres in _flat(padded, places, window).split(at_once)
    ]
    return torch.cat(counts)


def _flat(padded: Tensor, places: Tensor, window: int) -> Tensor:
    """Return where ``places`` lie in the flattened images."""
    _, height, width = padded.shape
    return (places[:, 0] * height + places[:, 1] + window // 2) * width + places[:, 2] + window // 2


def _runs_from(padded: Tensor, starts: Tensor, length: int) -> Tensor:
    """Return the runs of pixels ``[K, R, length]`` from ``starts`` ``[K, R]`` in the flattened images."""
    runs = padded.flatten().unfold(0, length, 1)  # each is copied whole, which is far faster than pixel by pixel
    return runs.index_select(0, starts.flatten()).view(starts.shape[0], starts.shape[1], length)
