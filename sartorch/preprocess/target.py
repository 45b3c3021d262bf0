"""Finding the target in a chip, and parting it from the ground."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from sartorch.core.checks import number, pair, whole
from sartorch.core.step import PixelStep
from sartorch.preprocess.crop import windows
from sartorch.preprocess.smooth import gaussian_blur


def root(x: Tensor) -> Tensor:
    """The square root of amplitude, in which speckle is nearly symmetric."""
    return x.clamp_min(1e-30).sqrt()


def levels(smooth: Tensor, bright: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The ground's level, which is the median, and the ``count``-th highest of ``bright``, each ``[N, 1, 1]``."""
    ground = smooth[:, ::2, ::2].flatten(1).median(1).values[:, None, None]
    top = bright.flatten(1).topk(min(count, max(1, bright.shape[1] * bright.shape[2] // 16)), sorted=False).values
    return ground, torch.maximum(top.amin(1)[:, None, None], 1.02 * ground)


def target_centre(x: Tensor, reach: int) -> Tensor:
    """``[N, 2]``: the row and column of the middle of the bright object within ``reach`` pixels of the centre."""
    smooth = gaussian_blur(root(avg_pool2d(x.detach(), 2, ceil_mode=True)), 1.0)  # half size is fine enough
    rows = 2 * torch.arange(smooth.shape[1], device=x.device, dtype=x.dtype) + 0.5
    columns = 2 * torch.arange(smooth.shape[2], device=x.device, dtype=x.dtype) + 0.5
    central = ((rows - (x.shape[1] - 1) / 2).abs() <= reach + 1)[:, None] & (
        (columns - (x.shape[2] - 1) / 2).abs() <= reach + 1
    )
    peak = (gaussian_blur(smooth, 2.3) * central).flatten(1).argmax(1)
    row, column = rows[torch.div(peak, columns.shape[0], rounding_mode="floor")], columns[peak % columns.shape[0]]
    ground, top = levels(smooth, smooth * central, 38)
    # The weight saturates, so the centre is the outline's and not that of the strongest scatterer.
    outline = ((smooth - ground) / (top - ground) - 0.4).clamp(1e-6, 0.3)
    for _ in range(2):
        near = (rows - row[:, None]).square()[:, :, None] + (columns - column[:, None]).square()[:, None] < 28**2
        weight = outline * near
        weight = weight / weight.sum((1, 2), keepdim=True)
        row, column = weight.sum(2) @ rows, weight.sum(1) @ columns
    return torch.stack([row, column], 1)


class CenterOnTarget(PixelStep):
    """Cut a window around each chip's bright object, wherever it lies: ``[N, H, W]`` to ``[N, height, width]``.

    ``fit`` finds on which side the shadows fall, and moves the window that way to take them in.

    Args:
        size: A side, or ``(height, width)``.
        reach: How far from the chip's centre the target is sought.
        toward_shadow: How far the window is moved.
    """

    needs_fit = True
    fixed_shape = False
    fit_samples = 200
    offset: Tensor

    def __init__(self, size: int | tuple[int, int] = 72, reach: int = 24, toward_shadow: int = 14) -> None:
        super().__init__()
        self.size, self.reach = pair("size", size), whole("reach", reach)
        self.toward_shadow = whole("toward_shadow", toward_shadow, 0)
        self._declare("offset")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.offset = x.new_zeros(2)
        chips = root(self._forward(x[:: max(1, len(x) // self.fit_samples)]))
        mean = (chips / chips.mean((1, 2), keepdim=True)).mean(0)
        rows, columns = (max(1, side // 4) for side in self.size)
        sides = [
            mean[:rows, columns:-columns],
            mean[-rows:, columns:-columns],
            mean[rows:-rows, :columns],
            mean[rows:-rows, -columns:],
        ]
        brightness = torch.stack([side.mean() for side in sides])
        if brightness.min() < 0.95 * brightness.median():
            self.offset = self.toward_shadow * x.new_tensor([[-1, 0], [1, 0], [0, -1], [0, 1]])[brightness.argmin()]

    def _forward(self, x: Tensor) -> Tensor:
        centre = (target_centre(x, self.reach) + self.offset + 0.501).floor().long()
        return windows(
            x, centre[:, 0] - self.size[0] // 2, centre[:, 1] - self.size[1] // 2, self.size[0], self.size[1]
        )


class RemoveBackground(PixelStep):
    """Leave the target as positive values, its shadow as a flat negative one, and the ground as zero.

    Values are scaled between the ground's level and the target's, so neither the gain nor the contrast shows. A
    classifier after this step cannot tell classes apart by the field that they were parked in.

    Args:
        threshold: Where the target begins, from 0 at the ground's level to 1 at its own.
        shadow: The depth of the shadow, against about 2 for the target. 0 leaves it out.
        area: Pixels that every target fills; the level that so many reach is the target's.
    """

    def __init__(self, threshold: float = 0.25, shadow: float = 0.5, area: int = 150) -> None:
        super().__init__()
        self.threshold = number("threshold", threshold, 0, 1)
        self.shadow, self.area = number("shadow", shadow, ends="[)"), whole("area", area, 4)

    def _forward(self, x: Tensor) -> Tensor:
        x = root(x)
        smooth = gaussian_blur(x, 2.0)
        coarse = smooth[:, ::2, ::2]
        ground, top = levels(smooth, coarse, self.area // 4)
        gain = 1 / (top - ground)
        height = (smooth - ground) * gain
        # Faint parts count only near strong ones, and dark spots only near a large dark area.
        seeds = ((height - self.threshold) * 10).clamp(0, 1) * _near((height * 10 - 6).clamp(0, 1), 6.0, 30.0)
        target = (2.5 * gaussian_blur(seeds, 3.0)).clamp(0, 1)
        values = (x - ground) * gain * target
        dark = (4 - smooth * (5 / ground)).clamp(0, 1)  # 0 at 80% of the ground's level, 1 at 60%
        dark = dark * _near((gaussian_blur(dark, 3.0) * 10 - 5).clamp(0, 1), 4.0, 15.0)
        return values * (1 + values.clamp(0, 3)) - self.shadow * dark * (1 - target)


def _near(marks: Tensor, sigma: float, gain: float) -> Tensor:
    return (gain * gaussian_blur(marks, sigma)).clamp(0, 1)
