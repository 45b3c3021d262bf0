"""Finding a vehicle in its chip, and segmenting the chip into target, shadow and ground (the background clutter).

Lengths are in pixels. The numbers here follow from no formula: unless a comment says otherwise, they were chosen on
MSTAR's training chips, which show vehicles at about 0.2 m a pixel. A model file does not hold them, so a change to one
changes the answers of stored models.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from sartorch.core import numerics
from sartorch.core.channels import channels_as_chips, for_all_channels, mean_channel, regrouped
from sartorch.core.checks import check_float, check_int, check_size, exporting
from sartorch.core.linalg.ranks import kth_highest, place_of_highest, row_medians
from sartorch.core.step import PixelStep
from sartorch.core.transfer import tensor_on
from sartorch.preprocess.filters import gaussian_blur
from sartorch.preprocess.geometry import windows


class Levels(NamedTuple):
    """The levels of the ground and of the target in each chip, each ``[N, 1, 1]``."""

    ground: Tensor
    target: Tensor  #: always above ``ground``


def root(x: Tensor) -> Tensor:
    """Return the square root of amplitude, in which speckle is nearly symmetric."""
    return x.clamp_min(numerics.TINY).sqrt()


def half_size(x: Tensor) -> Tensor:
    """Return the means of 2 × 2 pixels in ``[N, H, W]``. An odd side's last row or column stands alone."""
    if exporting() or x.shape[1] % 2 == 1 or x.shape[2] % 2 == 1:
        return avg_pool2d(x, 2, ceil_mode=True)
    rows = x[:, ::2] + x[:, 1::2]  # several times as fast as pooling
    return (rows[:, :, ::2] + rows[:, :, 1::2]).mul_(0.25)


def despeckled(roots: Tensor) -> Tensor:
    """Average the speckle out of ``root``'s output, as the levels and the masks expect it."""
    return gaussian_blur(roots, sigma=2.0)


def median_level(smooth: Tensor) -> Tensor:
    """Return the median of each smoothed chip, as ``[N, 1, 1]``."""
    return row_medians(_quarter(smooth).flatten(1))[:, None, None]


def chip_levels(smooth: Tensor, area: int) -> Levels:
    """Return the ground's level in smoothed chips ``[N, H, W]``, and that of their brightest ``area`` pixels."""
    sample = _quarter(smooth)
    return _levels(smooth, sample, area // 4)


def target_mask(height: Tensor, threshold: float) -> Tensor:
    """Return a soft mask ``[N, H, W]`` of the target.

    Args:
        height: The smoothed chips, scaled from 0 at the ground's level to 1 at the target's.
        threshold: The height at which the target begins.
    """
    raised = ((height - threshold) * 10.0).clamp(0, 1)  # fully at a tenth above the threshold
    # Faint parts count only near strong ones, which leaves out the ground's own bright patches.
    strong = _soft_step(height, start=0.6)
    parts = raised * _soft_dilation(strong, sigma=6.0, gain=30.0)
    return _soft_dilation(parts, sigma=3.0, gain=2.5)  # joins the parts, and adds a margin


def shadow_mask(smooth: Tensor, ground: Tensor) -> Tensor:
    """Return a soft mask ``[N, H, W]`` of the shadow.

    Args:
        smooth: The smoothed chips.
        ground: Their ground's level, ``[N, 1, 1]``.
    """
    dark_below = 0.8  # of the ground's level
    steepness = 5.0  # fully dark a fifth lower, at 0.6
    dark = (steepness * dark_below - smooth * (steepness / ground)).clamp(0, 1)
    # Dark spots count only near a large dark area, which leaves out speckle.
    dark_share = gaussian_blur(dark, sigma=3.0)
    mostly_dark = _soft_step(dark_share, start=0.5)
    return dark * _soft_dilation(mostly_dark, sigma=4.0, gain=15.0)


def target_centre(x: Tensor, reach: int) -> Tensor:
    """Return the row and column ``[N, 2]`` of the bright object within ``reach`` pixels of each chip's centre."""
    halved = half_size(x.detach())  # half size is fine enough
    smooth = gaussian_blur(root(halved), sigma=1.0)
    rows = _full_size_positions(smooth.shape[1], x)
    columns = _full_size_positions(smooth.shape[2], x)
    central = _within_reach(rows, x.shape[1], reach)[:, None] & _within_reach(columns, x.shape[2], reach)

    # Start at the brightest area, which a wide blur tells from the brightest scatterer.
    brightness = gaussian_blur(smooth, sigma=2.3) * central
    peak = place_of_highest(brightness.flatten(1))
    row = rows[torch.div(peak, columns.shape[0], rounding_mode="floor")]
    column = columns[peak % columns.shape[0]]

    # Move to the centroid of the silhouette around that point, and once more from there.
    silhouette = _silhouette(smooth, central)
    for _ in range(2):
        down = (rows - row[:, None]).square()
        across = (columns - column[:, None]).square()
        near = down[:, :, None] + across[:, None] < 28**2  # a radius that holds a vehicle
        weight = silhouette * near
        weight = weight / weight.sum((1, 2), keepdim=True)
        row = weight.sum(2) @ rows
        column = weight.sum(1) @ columns
    return torch.stack([row, column], 1)


def _quarter(smooth: Tensor) -> Tensor:
    """Return one pixel in four, which is sample enough of a smoothed image."""
    return smooth[:, ::2, ::2]


def _levels(smooth: Tensor, candidates: Tensor, count: int) -> Levels:
    """Take the median of ``smooth`` for the ground, and the ``count``-th highest of ``candidates`` for the target."""
    ground = median_level(smooth)
    pixels = candidates.flatten(1)
    most = max(1, pixels.shape[1] // 16)  # in a small chip, more would reach down to the ground
    target = kth_highest(pixels, min(count, most))[:, None, None]
    return Levels(ground, torch.maximum(target, 1.02 * ground))  # callers divide by the difference, even if it is flat


def _soft_step(x: Tensor, start: float) -> Tensor:
    """Return a soft ``x > start``: 0 up to ``start``, and 1 from a tenth above it."""
    return (x * 10.0 - start * 10.0).clamp(0, 1)


def _soft_dilation(marks: Tensor, sigma: float, gain: float) -> Tensor:
    """Dilate softly: to 1 where the marks fill ``1 / gain`` of a Gaussian window, and fading to 0 farther off."""
    return (gain * gaussian_blur(marks, sigma)).clamp(0, 1)


def _full_size_positions(count: int, like: Tensor) -> Tensor:
    """Return where each pixel along a halved axis lies on the full one: between the two that it averages."""
    return 2 * torch.arange(count, device=like.device, dtype=like.dtype) + 0.5


def _within_reach(positions: Tensor, length: int, reach: int) -> Tensor:
    """Return which halved pixels cover a place within ``reach`` of the middle of an axis of ``length``."""
    middle = (length - 1) / 2
    return (positions - middle).abs() <= reach + 1


def _silhouette(smooth: Tensor, central: Tensor) -> Tensor:
    """Return weights for a centroid. They saturate, so that it is the shape's and not the strongest scatterer's."""
    levels = _levels(smooth, smooth * central, count=38)  # halved pixels; about 150 at full size
    height = (smooth - levels.ground) / (levels.target - levels.ground)
    return (height - 0.4).clamp(1e-6, 0.3)  # never 0: the sum is a divisor, even where nothing stands out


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
        self.offset = self.toward_shadow * shadow_direction(self._forward(sample))

    def _forward(self, x: Tensor) -> Tensor:
        height, width = self.size
        centre = target_centre(mean_channel(x), self.reach) + self.offset
        round_up = 0.501  # over a half, so that rounding error does not decide for a centre between two pixels
        row, column = (centre + round_up).floor().long().unbind(1)
        return windows(x, row - height // 2, column - width // 2, height, width)


def shadow_direction(chips: Tensor) -> Tensor:
    """Return a unit step of rows and columns toward the dark side of centred chips ``[N, H, W]``; zeros if none is."""
    roots = root(chips)
    image = (roots / roots.mean((1, 2), keepdim=True)).mean(0)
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


class RemoveBackground(PixelStep):
    """Target and shadow segmentation: the target is positive, its shadow a flat negative, and the ground zero.

    Values are scaled between the ground's level and the target's, so neither the gain nor the contrast shows. A
    classifier after this step cannot tell classes apart by the field that they were parked in.

    Args:
        threshold: Where the target begins, from 0 at the ground's level to 1 at its own.
        shadow: The depth of the shadow, against about 2 for the target. 0 leaves it out.
        area: Pixels that every target fills; the level that so many reach is the target's.
    """

    takes_channels = True
    chunk_values = 1 << 18  # half the usual, since it holds a dozen images of each chip

    def __init__(self, threshold: float = 0.25, shadow: float = 0.5, area: int = 150) -> None:
        super().__init__()
        self.threshold = check_float("threshold", threshold, 0, 1)
        self.shadow = check_float("shadow", shadow, ends="[)")
        self.area = check_int("area", area, least=4)  # the levels look at one pixel in four

    def _forward(self, x: Tensor) -> Tensor:
        roots = root(x)
        smooth_channels = despeckled(roots)
        smooth = mean_channel(smooth_channels)
        levels = chip_levels(smooth, self.area)
        gain = 1 / (levels.target - levels.ground)
        on_target = for_all_channels(target_mask((smooth - levels.ground) * gain, self.threshold), x)
        in_shadow = for_all_channels(shadow_mask(smooth, levels.ground), x)
        ground = levels.ground if x.dim() == 3 else regrouped(median_level(channels_as_chips(smooth_channels)), x)
        heights = (roots - ground) * for_all_channels(gain, x) * on_target
        return _boost_scatterers(heights) - self.shadow * in_shadow * (1 - on_target)


def _boost_scatterers(heights: Tensor) -> Tensor:
    """Return ``h (1 + h)``, which gives bright points back some of the contrast that the root took from them."""
    return heights * (1 + heights.clamp(0, 3.0))  # linear above 3; chosen on MSTAR's training chips
