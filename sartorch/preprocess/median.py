"""The median filter."""

import torch
from torch import Tensor

from sartorch.core.checks import as_real, check_odd, exporting
from sartorch.core.step import PixelStep


def pad_edges(x: Tensor, margin: int) -> Tensor:
    """Repeat the outermost pixels of ``[N, H, W]``, of any type, ``margin`` times."""
    count, height, width = x.shape
    out = x.new_empty([count, height + 2 * margin, width + 2 * margin])
    middle = out.narrow(1, margin, height)
    middle.narrow(2, margin, width).copy_(x)
    middle[:, :, :margin] = x[:, :, :1]
    middle[:, :, margin + width :] = x[:, :, -1:]
    out[:, :margin] = middle[:, :1].clone()  # `middle` is a view of `out`, and a copy may not overlap its source
    out[:, margin + height :] = middle[:, -1:].clone()
    return out


def _middle(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return torch.maximum(torch.minimum(a, b), torch.minimum(torch.maximum(a, b), c))


def _median3(x: Tensor) -> Tensor:
    """With each column of three sorted, the median is the middle of: highest low, middle mid, lowest high."""
    count, height, width = x.shape
    # As one long row, every operation is a single vectorised loop. What wraps around lands in the padding.
    line = x.flatten()
    above, centre, below = line[: -2 * width], line[width:-width], line[2 * width :]
    least = torch.minimum(above, centre)
    most = torch.maximum(above, centre)
    low = torch.minimum(least, below)
    high = torch.maximum(most, below)
    mid = torch.maximum(least, torch.minimum(most, below))
    # From each column to each three columns side by side.
    low = torch.maximum(torch.maximum(low[:-2], low[1:-1]), low[2:])
    high = torch.minimum(torch.minimum(high[:-2], high[1:-1]), high[2:])
    mid = _middle(mid[:-2], mid[1:-1], mid[2:])
    median = _middle(low, mid, high)
    return median.as_strided(size=[count, height - 2, width - 2], stride=[height * width, width, 1])


class MedianFilter(PixelStep):
    """Median filter: the median of each ``size × size`` window, with the edge pixels repeated outward.

    Args:
        size: The window's side; odd.

    >>> spike = torch.zeros(1, 5, 5)
    >>> spike[0, 2, 2] = 9
    >>> MedianFilter()(spike).max()
    tensor(0.)
    """

    splits_channels = True
    chunk_values = 1 << 21  # four times the usual, since most chips come as bytes

    def __init__(self, size: int = 3) -> None:
        super().__init__()
        self.size = check_odd("size", size)

    def _checked(self, x: Tensor) -> Tensor:
        x = self._one_channel_as_expected(x)
        self._check_dims(x)
        return x if x.dtype == torch.uint8 else as_real(x)  # bytes compare four times as fast as floats

    def _forward(self, x: Tensor) -> Tensor:
        padded = pad_edges(x, self.size // 2)
        if self.size == 3 and not exporting():
            return as_real(_median3(padded))
        squares = padded.unfold(1, self.size, 1).unfold(2, self.size, 1)  # [N, H, W, size, size]
        return as_real(squares.flatten(3).median(3).values)
