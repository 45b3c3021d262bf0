"""Steps that move pixels: cropping, resizing, rotating and registration."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from sartorch.core.channels import mean_channel, with_axes_of, with_channel_axis
from sartorch.core.checks import MAX_SIDE, check_int, check_size, exporting
from sartorch.core.step import PixelStep
from sartorch.errors import InputError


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
    """Cut a window from each image, with its own top left corner, continued where it passes the edge."""
    rows = continued(top[:, None] + torch.arange(height, device=x.device), x.shape[-2])
    columns = continued(left[:, None] + torch.arange(width, device=x.device), x.shape[-1])
    images = with_channel_axis(x)
    places = (rows[:, :, None] * x.shape[-1] + columns[:, None]).flatten(1)[:, None].expand(-1, images.shape[1], -1)
    return with_axes_of(images.flatten(2).gather(2, places).unflatten(2, [height, width]), x)


def centre_crop(x: Tensor, height: int, width: int) -> Tensor:
    """Return the middle ``height × width`` pixels of ``[..., H, W]``."""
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
        return self._with_expected_axes(x)  # only the pixels that are kept are converted

    def _forward(self, x: Tensor) -> Tensor:
        height, width = self.size
        return self._typed(centre_crop(x, height, width))


def resize(x: Tensor, height: int, width: int) -> Tensor:
    """Resize chips bilinearly, averaging over all the pixels that shrink into one."""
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


def rotate(x: Tensor, degrees: Tensor) -> Tensor:
    """Rotate each image anticlockwise about its centre, bilinearly, with zero padding."""
    height, width = x.shape[-2], x.shape[-1]
    angle = torch.deg2rad(degrees.to(x.dtype))[:, None, None]
    down = (torch.arange(height, device=x.device, dtype=x.dtype) - (height - 1) / 2)[:, None]
    right = torch.arange(width, device=x.device, dtype=x.dtype) - (width - 1) / 2
    # Where each pixel comes from, in grid_sample's units: -1 to 1 from edge to edge.
    columns = angle.cos() * right * (2 / width) - angle.sin() * down * (2 / width)
    rows = angle.sin() * right * (2 / height) + angle.cos() * down * (2 / height)
    sources = torch.stack([columns, rows], 1).permute(0, 2, 3, 1)  # interleaving them would take as long as sampling
    return with_axes_of(grid_sample(with_channel_axis(x), sources, align_corners=False), x)


class Upright(PixelStep):
    """Pose normalisation: rotate each chip anticlockwise by its azimuth, so that a pixel shows one part of a vehicle.

    Args:
        fold: Rotate by the azimuth modulo 180°, for when front and back cannot be told apart.

    >>> Upright()(torch.tensor([[[0.0, 1.0], [0.0, 0.0]]]), torch.tensor([90.0])).round()
    tensor([[[1., 0.],
             [0., 0.]]])
    """

    takes_channels = True
    uses_azimuth = True

    def __init__(self, fold: bool = False) -> None:
        super().__init__()
        self.fold = bool(fold)

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        if azimuth is None:
            raise InputError("Upright needs the azimuth of every chip, in degrees, as the second argument.")
        degrees = azimuth % 180 if self.fold else azimuth
        return rotate(x, degrees.to(x.device))


class Align(PixelStep):
    """Registration by cross-correlation: shift each chip by whole pixels to where it best matches the template.

    Args:
        max_shift: The largest shift along each axis, in pixels.

    Attributes:
        template: The mean of the aligned training chips.

    >>> dots = torch.zeros(3, 9, 9)
    >>> dots[:2, 4, 4] = dots[2, 5, 3] = 1
    >>> Align().fit_transform(dots)[:, 4, 4]
    tensor([1., 1., 1.])
    """

    takes_channels = True
    passes_phase = True
    needs_fit = True
    template: Tensor

    def __init__(self, max_shift: int = 8) -> None:
        super().__init__()
        self.max_shift = check_int("max_shift", max_shift, 0, most=MAX_SIDE)
        self._declare("template")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        x = mean_channel(x)
        self.template = x.mean(0)
        for _ in range(2):  # each round makes the template anew, from the chips as the one before aligns them
            sums = [self._forward(chunk).sum(0) for chunk in x.split(self._chunk_rows(x))]
            self.template = torch.stack(sums).sum(0) / len(x)

    def _forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2], x.shape[-1]
        unambiguous = (min(height, width) - 1) // 2  # the correlation is circular
        reach = min(self.max_shift, unambiguous)
        lags = torch.arange(-reach, reach + 1, device=x.device)
        # With the template reflected through the origin, a convolution gives the circular cross-correlation.
        reflected = (self.template - self.template.mean()).flip(0, 1).roll([1, 1], [0, 1])
        spectrum = torch.fft.rfft2(mean_channel(x.detach())) * torch.fft.rfft2(reflected)
        match = torch.fft.irfft2(spectrum, s=[height, width])
        match = match.index_select(1, lags % height).index_select(2, lags % width).flatten(1)
        # Of lags that tie within rounding, as they can for binary chips, the shortest wins.
        tolerance = 1e-5 * match.abs().amax(1, keepdim=True)  # about a hundred times float32's precision
        tied = match >= match.amax(1, keepdim=True) - tolerance
        longer_than_any = 1 << 30
        best = torch.where(tied, (lags[:, None] ** 2 + lags**2).flatten(), longer_than_any).argmin(1)
        down, right = lags[torch.div(best, len(lags), rounding_mode="floor")], lags[best % len(lags)]
        return windows(x, down, right, height, width)
