"""Bringing chips to one size."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.core.channels import with_axes_of, with_channel_axis
from sartorch.core.checks import check_size, exporting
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
    rows = continued(top[:, None] + torch.arange(height, device=x.device), x.shape[-2])
    columns = continued(left[:, None] + torch.arange(width, device=x.device), x.shape[-1])
    images = with_channel_axis(x)
    channels = images.shape[1]
    strips = images.gather(2, rows[:, None, :, None].expand(-1, channels, -1, x.shape[-1]))
    return with_axes_of(strips.gather(3, columns[:, None, None].expand(-1, channels, height, -1)), x)


def centre_crop(x: Tensor, height: int, width: int) -> Tensor:
    """The middle ``height × width`` pixels of ``[..., H, W]``."""
    for dim, size in [(-2, height), (-1, width)]:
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

    takes_channels = True
    passes_phase = True

    def __init__(self, size: int | Sequence[int]) -> None:
        super().__init__()
        self.size = check_size("size", size)

    def _checked(self, x: Tensor) -> Tensor:
        x = self._one_channel_as_expected(x)
        self._check_dims(x)  # convert only the pixels that are kept
        return x

    def _forward(self, x: Tensor) -> Tensor:
        height, width = self.size
        return self._typed(centre_crop(x, height, width))
