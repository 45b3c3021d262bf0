"""Cutting a window around the target."""

import torch
from torch import Tensor

from sartorch.core.channels import mean_channel
from sartorch.core.checks import check_int, check_size
from sartorch.core.step import PixelStep
from sartorch.core.transfer import tensor_on
from sartorch.preprocess.crop import windows
from sartorch.preprocess.target import root, target_centre


class CenterOnTarget(PixelStep):
    """Target centring: a window around each chip's bright object, ``[N, H, W]`` to ``[N, height, width]``.

    The object may lie anywhere within ``reach``. ``fit`` finds on which side the shadows fall, and moves the window
    that way to take them in.

    Args:
        size: A side, or ``(height, width)``.
        reach: How far from the chip's centre the target is sought, in pixels.
        toward_shadow: How far the window is moved, in pixels.

    Attributes:
        offset: The rows and columns from the target's centre to the window's; zeros if ``fit`` saw no shadow.
    """

    takes_channels = True
    passes_phase = True
    needs_fit = True
    fixed_shape = False
    fit_samples = 200  # enough for a mean image
    offset: Tensor

    def __init__(self, size: int | tuple[int, int] = 72, reach: int = 24, toward_shadow: int = 14) -> None:
        super().__init__()
        self.size = check_size("size", size)
        self.reach = check_int("reach", reach)
        self.toward_shadow = check_int("toward_shadow", toward_shadow, least=0)
        self._declare("offset")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        sample = mean_channel(x[:: max(1, len(x) // self.fit_samples)])
        self.offset = sample.new_zeros(2)
        centred = root(self._forward(sample))
        relative = centred / centred.mean((1, 2), keepdim=True)
        self.offset = self.toward_shadow * shadow_direction(relative.mean(0))

    def _forward(self, x: Tensor) -> Tensor:
        height, width = self.size
        centre = target_centre(mean_channel(x), self.reach) + self.offset
        round_up = 0.501  # over a half, so that rounding error does not decide for a centre between two pixels
        row, column = (centre + round_up).floor().long().unbind(1)
        return windows(x, row - height // 2, column - width // 2, height, width)


def shadow_direction(image: Tensor) -> Tensor:
    """One step of rows and columns toward the dark side of a centred ``[H, W]``; zeros if no side is darker."""
    rows, columns = (max(1, length // 4) for length in image.shape)
    sides = {  # the outer quarters, without the corners
        (-1, 0): image[:rows, columns:-columns],
        (1, 0): image[-rows:, columns:-columns],
        (0, -1): image[rows:-rows, :columns],
        (0, 1): image[rows:-rows, -columns:],
    }
    brightness = torch.stack([side.mean() for side in sides.values()])
    has_shadow = brightness.min() < 0.95 * brightness.median()  # chosen on MSTAR's training chips
    darkest = tensor_on(image.device, list(sides), image.dtype)[brightness.argmin(keepdim=True)][0]
    return torch.where(has_shadow, darkest, 0)
