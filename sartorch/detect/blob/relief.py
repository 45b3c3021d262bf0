"""An image as a landscape: the ground around each pixel, and the nearest peak.

The sizes of the windows were chosen on training scenes.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

from sartorch.core import numerics
from sartorch.preprocess.sums import box_sum


class Relief(NamedTuple):
    """Maps ``[H, W]`` of one image."""

    amplitude: Tensor  #: 0 where the image has no data
    smooth: Tensor  #: the mean over 3 × 3 pixels
    ground: Tensor  #: the mean of the surroundings
    peak: Tensor  #: the highest of ``smooth`` nearby
    roughness: Tensor  #: the surroundings' mean distance from ``smooth``; one value a block, read by ``roughness_at``
    block: int  #: the side of those blocks


def measure_relief(image: Tensor, floor: Tensor) -> Relief:
    """The relief of amplitude ``[H, W]`` with NaN for no data. ``floor`` is added to the ground and the roughness."""
    block = 4  # the surroundings change slowly, so they are worked out on blocks of this side
    known = (~image.isnan()).float()
    amplitude = image.nan_to_num(0.0)
    neighbours = box_sum(known[None], 3).clamp_min(1)
    smooth = (box_sum(amplitude[None], 3) / neighbours)[0] * known
    known_around = _sum_around(known, block).clamp_min(1e-6)  # there may be no data all around
    ground = _sum_around(amplitude, block) / known_around + floor
    roughness = _sum_around((amplitude - smooth).abs(), block) / known_around + floor
    ground = interpolate(ground[None, None], scale_factor=float(block), mode="bilinear")[0, 0]
    return Relief(
        amplitude=amplitude,
        smooth=smooth,
        ground=ground[: image.shape[0], : image.shape[1]],
        peak=_local_peak(smooth),
        roughness=roughness,
        block=block,
    )


def rise(relief: Relief, contrast: float) -> Tensor:
    """Each pixel's share of the way from the ground to the peak; 0 unless that is ``contrast`` times the ground."""
    peak_height = (relief.peak - relief.ground).clamp_min(numerics.TINY)
    stands_out = relief.peak > contrast * relief.ground
    return (relief.smooth - relief.ground) / peak_height * stands_out


def roughness_at(relief: Relief, y: Tensor, x: Tensor) -> Tensor:
    """The roughness around these pixels."""
    rows = torch.div(y, relief.block, rounding_mode="floor")
    columns = torch.div(x, relief.block, rounding_mode="floor")
    return relief.roughness[rows, columns]


def brightest_near(relief: Relief, points: Tensor) -> Tensor:
    """The highest smoothed amplitude within about 128 pixels of each of ``points`` ``[K, 2]``, which are x and y."""
    block = 16
    reach = 8  # blocks
    peaks = max_pool2d(relief.smooth[None], block, ceil_mode=True)
    peaks = max_pool2d(peaks, 2 * reach + 1, stride=1, padding=reach)[0]
    blocks = torch.div(points, block, rounding_mode="floor").long()
    return peaks[blocks[:, 1], blocks[:, 0]]


def _sum_around(values: Tensor, block: int) -> Tensor:
    """For each block, a weighted sum over about 9 × 9 blocks. Three box filters in a row make the weights a bell."""
    sums = avg_pool2d(values[None], block, ceil_mode=True)
    for side in [3, 3, 7]:
        sums = box_sum(sums, side)
    return sums[0]


def _local_peak(x: Tensor) -> Tensor:
    """The maximum over 15 × 15 pixels."""
    steps = [1, 2, 4, 7]  # each widens the window by so many pixels: to 2, 4, 8 and 15
    x = pad(x, [7, 7, 7, 7])
    for step in steps:
        x = torch.maximum(x[step:], x[:-step])
    for step in steps:
        x = torch.maximum(x[:, step:], x[:, :-step])
    return x
