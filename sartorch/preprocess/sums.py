"""Box filters: sums over square windows of ``[N, H, W]``. Pixels beyond the edge count as zero."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sartorch.core.checks import exporting


def box_sum(x: Tensor, size: int) -> Tensor:
    """The sum over an odd window, at a cost that does not grow with it."""
    if size == 3:  # four additions beat the running sums
        x = pad(x, [1, 1, 1, 1])
        x = (x[:, :-2] + x[:, 1:-1]).add_(x[:, 2:])
        return (x[:, :, :-2] + x[:, :, 1:-1]).add_(x[:, :, 2:])
    across = _row_sums(x, size).transpose(1, 2)
    return _row_sums(across, size).transpose(1, 2).to(x.dtype).contiguous()


def _row_sums(x: Tensor, size: int) -> Tensor:
    """The sum over an odd window along each row, as the difference of a running sum at its two ends."""
    reach = size // 2
    # A running sum in float32 would lose a dark window behind a bright target.
    running = pad(x, [reach + 1, reach]).cumsum(2, dtype=torch.float64)
    return running[:, :, size:] - running[:, :, :-size]


def axis_counts(length: int, size: int, like: Tensor) -> Tensor:
    """How many of an odd window's positions lie inside an axis, at each place along it."""
    index = torch.arange(length, device=like.device, dtype=like.dtype)
    before = index.clamp_max(size // 2)
    after = (length - 1 - index).clamp_max(size // 2)
    return before + after + 1


def known_complete(x: Tensor) -> bool:
    """Whether ``x`` is known to have no NaN. On a GPU it is not asked, since the answer would stall the queue."""
    return x.is_cpu and not exporting() and not bool(x.sum().isnan())


def box_count(x: Tensor, size: int) -> Tensor:
    """How many pixels of each window have data."""
    if known_complete(x):
        rows = axis_counts(x.shape[1], size, x)
        columns = axis_counts(x.shape[2], size, x)
        return (rows[:, None] * columns)[None]
    return box_sum((~x.isnan()).to(x.dtype), size)
