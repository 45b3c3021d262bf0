"""Normalising a target's place, scale and pose, without an azimuth."""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from sartorch.core.channels import (
    channels_as_chips,
    for_all_channels,
    mean_channel,
    regrouped,
    with_axes_of,
    with_channel_axis,
)
from sartorch.core.checks import MAX_SIDE, check_float, check_int
from sartorch.core.step import PixelStep
from sartorch.core.transfer import tensor_on
from sartorch.preprocess.extent import (
    TargetExtent,
    find_extent,
    ground_level,
    is_distinct,
    moments_of,
    offsets_from_middle,
    orientation,
)
from sartorch.preprocess.filters import gaussian_blur
from sartorch.preprocess.geometry import rotate
from sartorch.preprocess.target import root, shadow_direction

#: The quarter turns anticlockwise that bring a shadow to the top, by the row and the column of its direction.
_QUARTER_TURNS = {(0, 1): 1, (1, 0): 2, (0, -1): 3}


class FrameTarget(PixelStep):
    """Target centring and scale normalisation, without ground or shadow: ``[N, H, W]`` to ``[N, size, size]``.

    Values are roots of amplitude, from 0 at the ground's level to about 1 on the target, under a round window. No
    mask is applied, so a faint or broken target loses nothing. ``fit`` scales the frame to the training targets, and
    rotates it by multiples of 90° so that any shadows would fall upward. A target under half the usual length is
    enlarged, though never so much that it looks as long as a longer one.

    Args:
        size: The frame's side in pixels.
        span: What that side covers, in lengths of a long training target.
        even_ground: Bring the ground's speckle to one height. Otherwise it shows how far the target outshines its
            ground, which tells something of a ship, but also tells one field or one pass from another.

    Attributes:
        length: The length in pixels that nine in ten training targets stay under.
        has_ground: Whether most training chips showed a target with ground around it. Land cover does not, and nor do
            chips that are cut close.

    >>> chip = torch.ones(1, 40, 40)
    >>> chip[0, 10:14, 12:28] = 9
    >>> FrameTarget(8).fit_transform(chip)[0, :, 4].argmax() in (3, 4)
    True
    """

    takes_channels = True
    needs_fit = True
    chunk_values = 1 << 20  # twice the usual, since most of the work is at half size
    fixed_shape = False
    fit_samples = 200  # enough for a quantile and a mean image
    length: Tensor
    has_ground: Tensor
    quarter_turns: Tensor

    def __init__(self, size: int = 48, span: float = 1.25, even_ground: bool = True) -> None:
        super().__init__()
        self.size = check_int("size", size, 4, most=MAX_SIDE)
        self.span = check_float("span", span)
        self.even_ground = bool(even_ground)
        self._declare("length", "has_ground", "quarter_turns")
        self._restore()

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        x = mean_channel(x[:: 1 + len(x) // self.fit_samples])
        extent = find_extent(x)
        self.length = extent.length.quantile(0.9)
        leaves_room = bool(extent.length.median() < 0.6 * max(x.shape[1:]))  # a longer target leaves little ground
        self.has_ground = tensor_on(x.device, is_distinct(extent) and leaves_room)
        down, right = shadow_direction(_cut_around(x, extent, 2.0 * self.length, self.size, "border")).long().tolist()
        self.quarter_turns = tensor_on(x.device, _QUARTER_TURNS.get((down, right), 0))
        self._restore()

    def _restore(self) -> None:
        self._quarter_turns = 0
        self._blur = 0.0
        if self.length.numel():
            self._quarter_turns = int(self.quarter_turns)
            # A pixel is taken as a Gaussian of half its side: this much more makes it that of the frame's pixels.
            step = self.span * float(self.length) / self.size
            self._blur = math.sqrt(max(0.0, step**2 - 1)) / 2

    def _forward(self, x: Tensor) -> Tensor:
        extent = find_extent(x)
        own_scale = torch.minimum(2 * extent.length, self.length)
        side = self.span * (own_scale * self.length).sqrt()
        amplitude = _cut_around(gaussian_blur(x, self._blur), extent, side, self.size, "zeros")
        own_ground = extent.ground if x.dim() == 3 else regrouped(ground_level(channels_as_chips(x)), x)
        rise = (root(amplitude) - own_ground).clamp_min(0)
        ground, height = for_all_channels(extent.ground, x), for_all_channels(extent.height, x)
        heights = _evened(rise, ground, height) if self.even_ground else rise / height
        return torch.rot90(heights * _round_window(self.size, x), self._quarter_turns, [-2, -1])


def _cut_around(x: Tensor, extent: TargetExtent, side: Tensor, size: int, padding: str) -> Tensor:
    """Return the square of ``side`` pixels around each target, sampled at ``size × size`` points."""
    steps = offsets_from_middle(size, x) / size
    # grid_sample's units run from -1 to 1 between the edges.
    columns = (extent.right + side * steps) * (2 / x.shape[-1])
    rows = (extent.down + side * steps[:, None]) * (2 / x.shape[-2])
    sources = torch.stack([columns.expand(-1, size, -1), rows.expand(-1, -1, size)], 1).permute(0, 2, 3, 1)
    return with_axes_of(grid_sample(with_channel_axis(x), sources, padding_mode=padding, align_corners=False), x)


def _evened(rise: Tensor, ground: Tensor, height: Tensor) -> Tensor:
    """Map the ground's level to 0 and the target's to 1, in two straight pieces that meet at the speckle's top.

    The numbers were chosen on MSTAR's training chips.
    """
    speckle_share = 0.5  # of the ground's level: about two standard deviations of single-look speckle
    most_share = 0.6  # of the target's height, for a faint one
    knee = torch.minimum(speckle_share * ground, most_share * height)
    most_gain = 1.5  # over one piece; more would raise a bright ship's sidelobes to its hull
    at_knee = (most_gain * knee / height).clamp_max(0.35)
    faint = (rise / knee).clamp_max(1)
    bright = (rise - knee).clamp_min(0) / (height - knee)
    return at_knee * faint + (1 - at_knee) * bright


def _round_window(size: int, like: Tensor) -> Tensor:
    """Return a window that is 1 inside the frame's inscribed circle, and fades to 0 over its outer fifth."""
    steps = offsets_from_middle(size, like) / (size / 2)
    return ((1 - torch.hypot(steps[:, None], steps)) / 0.2).clamp(0, 1)


class TurnLevel(PixelStep):
    """Principal-axis alignment: rotate each image, by at most 90°, until its target's long axis is horizontal.

    It takes the output of ``FrameTarget``. A pixel then shows the same part of a hull whatever the heading.

    >>> diagonal = torch.eye(9)[None]
    >>> TurnLevel()(diagonal)[0].sum(1).argmax()
    tensor(4)
    """

    takes_channels = True

    def _forward(self, x: Tensor) -> Tensor:
        # The weight saturates, so that the axis is the shape's and not that of its strongest scatterers. The numbers
        # were chosen on training chips of ships and vehicles.
        smooth = gaussian_blur(mean_channel(x), sigma=1.5)
        weight = (smooth - 0.2).clamp(1e-9, 0.3)  # never 0, or a blank image would divide by zero
        return rotate(x, torch.flatten(orientation(moments_of(weight))))
