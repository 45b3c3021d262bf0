"""Bringing chips to one size."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.core.checks import as_real, check_size, exporting
from sartorch.core.step import PixelStep


def continued(index: Tensor, length: int) -> Tensor:
    """Map positions outside ``range(length)`` back and forth across its outer eighth.

    This continues a chip's clutter beyond its edge. A plain mirror would bring in copies of the target.
    """
    band = max(1, length // 8)
    before, after = index < 0, index >= length
    beyond = torch.where(before, -1 - index, index - length)  # 0 for the first position past either edge
    phase = beyond % (2 * band)
    depth = torch.minimum(phase, 2 * band - 1 - phase)  # into the band, and out again
    return torch.where(before, depth, torch.where(after, length - 1 - depth, index))


def windows(x: Tensor, top: Tensor, left: Tensor, height: int, width: int) -> Tensor:
    """A window from each image, with its own top left corner, continued where it passes the edge."""
    rows = continued(top[:, None] + torch.arange(height, device=x.device), x.shape[1])
    columns = continued(left[:, None] + torch.arange(width, device=x.device), x.shape[2])
    strips = x.gather(1, rows[:, :, None].expand(-1, -1, x.shape[2]))
    return strips.gather(2, columns[:, None].expand(-1, height, -1))


def centre_crop(x: Tensor, height: int, width: int) -> Tensor:
    """The middle ``height × width`` pixels of ``[N, H, W]``."""
    for dim, size in [(1, height), (2, width)]:
        length = x.shape[dim]
        start = (length - size) // 2
        if not exporting() and start >= 0:
            x = x.narrow(dim, start, size)
        else:
            positions = torch.arange(size, device=x.device) + start
            x = x.index_select(dim, continued(positions, length))
    return x


class CenterCrop(PixelStep):
    """Centre crop: ``[N, H, W]`` to ``[N, height, width]``.

    A chip smaller than the crop is extended with its own border clutter.

    Args:
        size: A side, or ``(height, width)``.

    >>> CenterCrop((36, 24))(torch.ones(5, 128, 128)).shape
    torch.Size([5, 36, 24])
    """

    def __init__(self, size: int | Sequence[int]) -> None:
        super().__init__()
        self.size = check_size("size", size)

    def _checked(self, x: Tensor) -> Tensor:
        self._check_dims(x)  # convert only the pixels that are kept
        return x

    def _forward(self, x: Tensor) -> Tensor:
        height, width = self.size
        return as_real(centre_crop(x, height, width))
