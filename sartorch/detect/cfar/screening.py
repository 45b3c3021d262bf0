"""Cell averaging where almost no pixel is near its threshold: a bound rules out blocks, and few rings are summed.

A block is 2 × 2 pixels. The blocks that lie in the rings of all its pixels are its core, which holds no more power than
any of those rings, and a ring with fewer cells has a higher factor. So no pixel raises an alarm unless it exceeds a
full ring's factor times its core's power. With the usual windows the core is 78% of the ring.

Places are an image, a row and a column, ``[K, 3]``, and count from within the margin of ``padded_power``.
"""

import math

import torch
from torch import Tensor

from sartorch.detect.cfar.ring import padded_ring_sum, ring_mask


def _run_length() -> int:
    """The pixels of a row that are first compared as one. TorchScript would read no constant of the module."""
    return 64


def block_ring(guard: int, window: int) -> tuple[int, int]:
    """The guard and the window of a core, in blocks."""
    return (guard // 2 + 1) // 2 * 2 + 1, (window // 2 - 1) // 2 * 2 + 1


def padded_power(x: Tensor, top: int, bottom: int, window: int) -> Tensor:
    """The squares of these rows, extended to whole blocks and runs, with a margin of half the window.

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
    """The place of each pixel that the bound does not rule out, and its core's power. There must be no NaN."""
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
    """``[K]``: the power in the rest of the rings around ``places``."""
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
    """``[K]``: how many cells of the rings around ``places`` are not NaN. The images' margin is half the window."""
    row_starts = (torch.arange(window, device=padded.device) - window // 2) * padded.shape[2] - window // 2
    mask = ring_mask(guard, window, padded.device).to(padded.dtype)
    at_once = max(1, (1 << 18) // (window * window))  # few enough to stay in the cache
    counts = [
        _runs_from(padded, centres[:, None] + row_starts, window).ge_(-math.inf).mul_(mask).sum([1, 2])
        for centres in _flat(padded, places, window).split(at_once)
    ]
    return torch.cat(counts)


def _flat(padded: Tensor, places: Tensor, window: int) -> Tensor:
    """Where ``places`` lie in the flattened images."""
    _, height, width = padded.shape
    return (places[:, 0] * height + places[:, 1] + window // 2) * width + places[:, 2] + window // 2


def _runs_from(padded: Tensor, starts: Tensor, length: int) -> Tensor:
    """``[K, R, length]``: the runs of pixels from ``starts``, ``[K, R]``, in the flattened images."""
    runs = padded.flatten().unfold(0, length, 1)  # each is copied whole, which is far faster than pixel by pixel
    return runs.index_select(0, starts.flatten()).view(starts.shape[0], starts.shape[1], length)
