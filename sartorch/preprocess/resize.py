"""Resampling chips."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import interpolate

from sartorch.core.channels import with_axes_of, with_channel_axis
from sartorch.core.checks import check_size
from sartorch.core.step import PixelStep


def resize(x: Tensor, height: int, width: int) -> Tensor:
    """Chips at another size: bilinear, and averaging over all the pixels that shrink into one."""
    return with_axes_of(interpolate(with_channel_axis(x), [height, width], mode="bilinear", antialias=True), x)


class Resize(PixelStep):
    """Bilinear resize of each whole chip, with antialiasing: ``[N, H, W]`` to ``[N, height, width]``.

    Args:
        size: A side, or ``(height, width)``.

    >>> import torch
    >>> Resize(1)(torch.tensor([[[1.0, 2.0], [3.0, 4.0]]]))
    tensor([[[2.5000]]])
    """

    takes_channels = True

    def __init__(self, size: int | Sequence[int] = 64) -> None:
        super().__init__()
        self.size = check_size("size", size)

    def _forward(self, x: Tensor) -> Tensor:
        height, width = self.size
        return resize(x, height, width)
