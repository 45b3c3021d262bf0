"""Cell averaging where almost no pixel is near its threshold: a bound rules out blocks, and few rings are summed.

A block is 2 × 2 pixels. The blocks that lie in the rings of all its pixels hold no more power than any of those rings,
and a ring with fewer cells has a higher factor. So no pixel of a block raises an alarm unless the block's brightest
exceeds a full ring's factor times the power of those blocks. With the usual windows they are 78% of the ring.
"""

import math

import torch
from torch import Tensor

from sartorch.detect.cfar.ring import padded_ring_sum, ring_mask


def block_ring(guard: int, window: int) -> tuple[int, int]:
    """The guard and the window, in blocks, of that part of the ring."""
    return (guard // 2 + 1) // 2 * 2 + 1, (window // 2 - 1) // 2 * 2 + 1


def block_margin(window: int) -> int:
    """The pixels that ``possible_alarms`` wants on each side: half the window, made even."""
    return (window // 2 + 1) // 2 * 2


def possible_alarms(power: Tensor, guard: int, window: int, pfa: float) -> Tensor:
    """``[K, 3]``: the image, row and column of each pixel that the bound does not rule out, and of no other.

    ``power`` ``[N, H, W]`` has even sides, no NaN, and a ``block_margin``, from within which rows and columns count.
    """
    rounding = 1e-4  # far more than float32 loses in a sum
    inner, outer = block_ring(guard, window)
    margin = block_margin(window)
    spare = margin - outer // 2 * 2
    _, height, width = power.shape
    used = power[:, spare : height - spare, spare : width - spare]
    rows = used[:, 0::2] + used[:, 1::2]
    limits = padded_ring_sum(rows[:, :, 0::2] + rows[:, :, 1::2], inner, outer)
    limits = limits * ((1 - rounding) * math.expm1(-math.log(pfa) / (window * window - guard * guard)))

    own = power[:, margin : height - margin, margin : width - margin]
    brighter = torch.maximum(own[:, 0::2], own[:, 1::2])
    excess = torch.maximum(brighter[:, :, 0::2], brighter[:, :, 1::2]).sub_(limits)
    images, block_rows, block_columns = _positive(excess).repeat_interleave(4, 0).unbind(1)
    within = torch.arange(images.shape[0], device=power.device)
    own_rows = 2 * block_rows + torch.div(within % 4, 2, rounding_mode="floor")
    own_columns = 2 * block_columns + within % 2
    is_possible = own[images, own_rows, own_columns] > limits[images, block_rows, block_columns]
    return torch.stack([images, own_rows, own_columns], 1)[is_possible]


def _positive(values: Tensor) -> Tensor:
    """As ``(values > 0).nonzero()``, which takes several times as long where few rows have any."""
    rows = (values.amax(2) > 0).nonzero()
    within = (values[rows[:, 0], rows[:, 1]] > 0).nonzero()
    return torch.cat([rows[within[:, 0]], within[:, 1:]], 1)


def rings_at(padded: Tensor, places: Tensor, guard: int, window: int, count: bool = False) -> Tensor:
    """``[K]``: the sums of the rings around ``places``, or with ``count`` how many of their cells are not NaN.

    The images are contiguous, and have a ``block_margin``.
    """
    _, height, width = padded.shape
    start = block_margin(window) - window // 2
    corners = (places[:, 0] * height + places[:, 1] + start) * width + places[:, 2] + start
    row_starts = torch.arange(window, device=padded.device) * width
    runs = padded.flatten().unfold(0, window, 1)  # each is copied whole, which is far faster than pixel by pixel
    mask = ring_mask(guard, window, padded.device).to(padded.dtype).flatten()
    sums = [padded.new_zeros([0])]
    for some in corners.split(max(1, (1 << 18) // (window * window))):  # few enough to stay in the cache
        windows = runs.index_select(0, (some[:, None] + row_starts).flatten())
        values = windows.ge_(-math.inf) if count else windows
        sums.append(values.view(-1, window * window).mul_(mask).sum(1))
    return torch.cat(sums)
