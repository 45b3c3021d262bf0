"""Bright blobs at one scale, the features that tell a target from clutter, and the chips that a classifier sees.

The windows, the limits on size and brightness, and the chips' proportions were chosen on training scenes. A stored
classifier depends on them.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample, interpolate, max_pool2d, pad

from sartorch.core import numerics
from sartorch.detect import clusters
from sartorch.detect.boxes.geometry import centres, of_clusters, sides
from sartorch.detect.boxes.instances import Instances, concatenate
from sartorch.detect.cfar.dbscan import cluster_pixels
from sartorch.preprocess.filters import box_sum

REACH = 160  #: pixels of its own scale from a blob's centre, beyond which nothing affects it or its chip
LONGEST_SIDE = 40  #: of a blob's box, in pixels of its own scale; a coarser scale sees a longer one better


class LocalStatistics(NamedTuple):
    """Maps ``[H, W]`` of an image's local statistics."""

    amplitude: Tensor  #: 0 where the image has no data
    smooth: Tensor  #: the mean over 3 × 3 pixels
    background: Tensor  #: the mean of the surroundings
    peak: Tensor  #: the highest of ``smooth`` nearby
    roughness: Tensor  #: the surroundings' mean distance from ``smooth``; one value a block, read by ``roughness_at``
    block: int  #: the side of those blocks


def local_statistics(image: Tensor, floor: Tensor) -> LocalStatistics:
    """Measure amplitude ``[H, W]`` that has NaN for no data. ``floor`` is added to the background and the roughness."""
    block = 4  # the surroundings change slowly, so they are worked out on blocks of this side
    known = (~image.isnan()).float()
    amplitude = image.nan_to_num(0.0)
    neighbours = box_sum(known[None], 3).clamp_min(1)
    smooth = (box_sum(amplitude[None], 3) / neighbours)[0] * known
    known_around = _sum_around(known, block).clamp_min(1e-6)  # there may be no data all around
    background = _sum_around(amplitude, block) / known_around + floor
    roughness = _sum_around((amplitude - smooth).abs(), block) / known_around + floor
    background = interpolate(background[None, None], scale_factor=float(block), mode="bilinear")[0, 0]
    return LocalStatistics(
        amplitude=amplitude,
        smooth=smooth,
        background=background[: image.shape[0], : image.shape[1]],
        peak=_local_peak(smooth),
        roughness=roughness,
        block=block,
    )


def relative_height(statistics: LocalStatistics, contrast: float) -> Tensor:
    """Return each pixel's height from the background (0) to the peak (1), or 0 if the peak lacks the ``contrast``."""
    peak_height = (statistics.peak - statistics.background).clamp_min(numerics.TINY)
    stands_out = statistics.peak > contrast * statistics.background
    return (statistics.smooth - statistics.background) / peak_height * stands_out


def roughness_at(statistics: LocalStatistics, y: Tensor, x: Tensor) -> Tensor:
    """Return the roughness around these pixels."""
    rows = torch.div(y, statistics.block, rounding_mode="floor")
    columns = torch.div(x, statistics.block, rounding_mode="floor")
    return statistics.roughness[rows, columns]


def brightest_near(statistics: LocalStatistics, points: Tensor) -> Tensor:
    """Return the highest smoothed amplitude within about 128 pixels of each x and y of ``points`` ``[K, 2]``."""
    block = 16
    reach = 8  # blocks
    peaks = max_pool2d(statistics.smooth[None], block, ceil_mode=True)
    peaks = max_pool2d(peaks, 2 * reach + 1, stride=1, padding=reach)[0]
    blocks = torch.div(points, block, rounding_mode="floor").long()
    return peaks[blocks[:, 1], blocks[:, 0]]


def _sum_around(values: Tensor, block: int) -> Tensor:
    """Return a weighted sum over about 9 × 9 blocks around each. Three box filters make the weights a bell."""
    sums = avg_pool2d(values[None], block, ceil_mode=True)
    for side in [3, 3, 7]:
        sums = box_sum(sums, side)
    return sums[0]


def _local_peak(x: Tensor) -> Tensor:
    """Return the maximum over 15 × 15 pixels."""
    steps = [1, 2, 4, 7]  # each widens the window by so many pixels: to 2, 4, 8 and 15
    x = pad(x, [7, 7, 7, 7])
    for step in steps:
        x = torch.maximum(x[step:], x[:-step])
    for step in steps:
        x = torch.maximum(x[:, step:], x[:, :-step])
    return x


class Blobs:
    """``K`` blobs. A mask or a tensor of positions indexes them."""

    def __init__(self, found: Instances, chip_levels: Tensor, features: Tensor) -> None:
        self.found = found
        self.chip_levels = chip_levels  # [K]: the amplitude that is 1 in the blob's chip
        self.features = features  # [K, 9]: logarithms of the ratios that `_features` lists

    def __getitem__(self, which: Tensor) -> "Blobs":
        return Blobs(self.found[which], self.chip_levels[which], self.features[which])


def join_blobs(parts: list[Blobs]) -> Blobs:
    """Join one or more sets of blobs, in order."""
    return Blobs(
        concatenate([part.found for part in parts]),
        torch.cat([part.chip_levels for part in parts]),
        torch.cat([part.features for part in parts]),
    )


class _Brightness(NamedTuple):
    """Amplitudes in and around each blob. All but ``brightest`` are means over its pixels."""

    level: Tensor  # its own, and at least the background's
    power: Tensor  # the square of the amplitude
    background: Tensor
    roughness: Tensor
    peak: Tensor
    brightest: Tensor  # of anything in the wider neighbourhood


def find_blobs(image: Tensor, floor: Tensor, heights: list[float], contrast: float, scale: int) -> Blobs:
    """Find the connected regions that rise above their surroundings by each of ``heights`` of the nearest peak.

    A low share takes in a whole target. A high one parts it from a neighbour, or from the quay that it touches.

    Args:
        image: One scale of the pyramid.
        floor: Added to the surroundings' level, so that noise in a black image is not high contrast.
        heights: Shares between 0 and 1.
        contrast: The least ratio of a peak to its surroundings.
        scale: The image has been halved this often.
    """
    statistics = local_statistics(image, floor)
    xy, labels = _regions(relative_height(statistics, contrast), heights)
    count = clusters.cluster_count(labels)
    corners = xy.float()  # each pixel's top left
    areas = clusters.total(torch.ones_like(corners[:, 0]), labels, count)
    boxes = clusters.bounds(corners, labels, count)
    middles = centres(boxes)
    shapes = of_clusters(corners + 0.5 - middles[labels], labels, areas)
    brightness = _brightness(statistics, xy, labels, areas, middles)
    chip_levels = (brightness.level * brightness.brightest).sqrt()
    blobs = Blobs(Instances(boxes, oriented=shapes), chip_levels, _features(areas, shapes, brightness, floor))
    return blobs[_suit_scale(boxes, scale)]


def local_features(features: Tensor) -> Tensor:
    """Return all features but the last two, which depend on the rest of the scene and on the texture."""
    return features[:, :-2]


def _regions(relative_heights: Tensor, heights: list[float]) -> tuple[Tensor, Tensor]:
    """Return the x and y ``[P, 2]`` and the labels of the regions of six or more pixels above each height."""
    above = torch.stack([relative_heights > height for height in heights])
    pixels, labels = cluster_pixels(above, eps=1.5, min_samples=1)  # a pixel and its eight neighbours
    members, labels = clusters.only(labels.bincount() >= 6, labels)
    return pixels[members, 1:].flip(1), labels


def _brightness(statistics: LocalStatistics, xy: Tensor, labels: Tensor, areas: Tensor, middles: Tensor) -> _Brightness:
    x = xy[:, 0]
    y = xy[:, 1]
    amplitude = statistics.amplitude[y, x]
    background = clusters.mean(statistics.background[y, x], labels, areas)
    level = torch.maximum(clusters.mean(amplitude, labels, areas), background)
    return _Brightness(
        level=level,
        power=clusters.mean(amplitude.square(), labels, areas),
        background=background,
        roughness=clusters.mean(roughness_at(statistics, y, x), labels, areas),
        peak=clusters.mean(statistics.peak[y, x], labels, areas),
        brightest=brightest_near(statistics, middles).clamp(level, 16 * level),  # a brighter neighbour counts as that
    )


def _features(areas: Tensor, shapes: Tensor, brightness: _Brightness, floor: Tensor) -> Tensor:
    """Return logarithms of ratios, so that the image's gain does not matter. Stored models depend on their order."""
    level = brightness.level
    lengths, widths, _ = shapes.unbind(1)
    variation = (brightness.power / level.square() - 1).clamp_min(0).sqrt()  # the deviation over the mean
    ratios = [
        areas,
        lengths / widths,
        areas / (lengths * widths),
        level / brightness.background,
        level / brightness.roughness,
        level / brightness.peak,
        level / brightness.brightest,  # ghosts and sidelobes have a target's shape, and something much brighter nearby
        level / floor,
        variation + 0.05,  # finite for a blob of even brightness
    ]
    return torch.stack(ratios, 1).log()


def _suit_scale(boxes: Tensor, scale: int, most: int = LONGEST_SIDE) -> Tensor:
    """Return which boxes, in pixels of their own scale, have a size that no other scale sees better."""
    least = 3 if scale == 0 else 6  # the first scale has no finer one to leave small blobs to
    longest = sides(boxes).amax(1)
    return (longest >= least) & (longest <= most)


def blob_chips(image: Tensor, blobs: Blobs, side: int) -> Tensor:
    """Resample each blob to a chip ``[K, side, side]`` in which it lies level, with values from 0 to 2.

    The middle half of a chip shows the blob, and the rim more and more coarsely its surroundings.

    Args:
        image: The scale of the pyramid at which the blobs were found.
        blobs: In that image's pixels.
        side: Of a chip.
    """
    x, y = _sample_points(blobs, side)
    x = x * (2 / image.shape[1]) - 1  # for grid_sample, an image runs from -1 to 1
    y = y * (2 / image.shape[0]) - 1
    grid = torch.stack([x, y], 3).view(1, -1, side, 2)
    samples = grid_sample(image.double()[None, None], grid, padding_mode="reflection", align_corners=False)
    chips = samples.view(-1, side, side).float().nan_to_num(0.0)
    return (chips / blobs.chip_levels[:, None, None]).clamp(0, 2)


def _sample_points(blobs: Blobs, side: int) -> tuple[Tensor, Tensor]:
    """Return the x and y ``[K, side, side]`` in the image of each chip's pixels."""
    lengths, widths, angles = blobs.found.oriented[:, :, None, None].unbind(1)
    half_length = (lengths / 2).clamp(3, 24)
    half_width = (widths / 2).clamp_max(24)
    # A third of the way to the length, so that a thin blob still looks thin in its chip.
    half_width = (half_length + 2 * half_width) / 3
    steps = _fisheye(side, angles.device)
    along = half_length * steps
    across = half_width * steps[:, None]
    right = along * angles.cos() - across * angles.sin()
    down = along * angles.sin() + across * angles.cos()
    # Positions in float64: in float32 their rounding would depend on where the tile starts.
    middles = centres(blobs.found.boxes).double()
    return right + middles[:, 0, None, None], down + middles[:, 1, None, None]


def _fisheye(side: int, device: torch.device) -> Tensor:
    """Return each chip pixel's distance from the blob's centre, in half lengths: 1.1 halfway out, 3.5 at the edge."""
    places = (torch.arange(side, device=device) + 0.5) * (2 / side) - 1
    return 1.8 * places + 1.7 * places**3
