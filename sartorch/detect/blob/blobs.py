"""Bright blobs at one scale, the features that tell a target from clutter, and the chips that a classifier sees.

The windows, the limits on size and brightness, and the chips' proportions were chosen on training scenes. A stored
classifier depends on them.
"""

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


class Blobs:
    """``K`` blobs. A mask or a tensor of positions indexes them."""

    def __init__(self, found: Instances, chip_levels: Tensor, features: Tensor) -> None:
        self.found = found
        self.chip_levels = chip_levels  # [K]: the amplitude that is 1 in the blob's chip
        self.features = features  # [K, 9]: logarithms of the ratios that `find_blobs` lists

    def __getitem__(self, which: Tensor) -> "Blobs":
        return Blobs(self.found[which], self.chip_levels[which], self.features[which])


def join_blobs(parts: list[Blobs]) -> Blobs:
    """Join one or more sets of blobs, in order."""
    return Blobs(
        concatenate([part.found for part in parts]),
        torch.cat([part.chip_levels for part in parts]),
        torch.cat([part.features for part in parts]),
    )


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
    block = 4  # the surroundings change slowly, so they are worked out on blocks of this side
    amplitude, smooth, backgrounds, roughnesses = _local_means(image, floor, block)
    peaks = _local_peak(smooth)
    stands_out = peaks > contrast * backgrounds
    xy, labels = _regions((smooth - backgrounds) / (peaks - backgrounds).clamp_min(numerics.TINY) * stands_out, heights)
    count = clusters.cluster_count(labels)
    corners = xy.float()  # each pixel's top left
    areas = clusters.total(torch.ones_like(corners[:, 0]), labels, count)
    boxes = clusters.bounds(corners, labels, count)
    middles = centres(boxes)
    shapes = of_clusters(corners + 0.5 - middles[labels], labels, areas)
    lengths, widths, _ = shapes.unbind(1)

    x, y = xy.unbind(1)
    own = amplitude[y, x]
    by_pixel = [own, own.square(), backgrounds[y, x], roughnesses[y // block, x // block], peaks[y, x]]
    level, power, background, roughness, peak = [clusters.mean(values, labels, areas) for values in by_pixel]
    level = torch.maximum(level, background)
    brightest = _brightest_near(smooth, middles).clamp(level, 16 * level)  # a brighter neighbour counts as that
    variation = (power / level.square() - 1).clamp_min(0).sqrt()  # the deviation over the mean
    # Ratios, so that the image's gain does not matter. Stored models depend on their order.
    ratios = [
        areas,
        lengths / widths,
        areas / (lengths * widths),
        level / background,
        level / roughness,
        level / peak,
        level / brightest,  # ghosts and sidelobes have a target's shape, and something much brighter nearby
        level / floor,
        variation + 0.05,  # finite for a blob of even brightness
    ]
    blobs = Blobs(Instances(boxes, oriented=shapes), (level * brightest).sqrt(), torch.stack(ratios, 1).log())
    return blobs[_suit_scale(boxes, scale)]


def _local_means(image: Tensor, floor: Tensor, block: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return four maps of an image that has NaN for no data.

    They are the amplitude, with 0 for no data; its mean over 3 × 3 pixels; the mean of the surroundings; and their
    roughness, which is their mean distance from the 3 × 3 mean, and has one value a block. The last two are raised by
    ``floor``.
    """
    known = (~image.isnan()).float()
    amplitude = image.nan_to_num(0.0)
    smooth = (box_sum(amplitude[None], 3) / box_sum(known[None], 3).clamp_min(1))[0] * known
    known_around = _sum_around(known, block).clamp_min(1e-6)  # there may be no data all around
    background = _sum_around(amplitude, block) / known_around + floor
    roughness = _sum_around((amplitude - smooth).abs(), block) / known_around + floor
    background = interpolate(background[None, None], scale_factor=float(block), mode="bilinear")[0, 0]
    return amplitude, smooth, background[: image.shape[0], : image.shape[1]], roughness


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


def _brightest_near(smooth: Tensor, points: Tensor) -> Tensor:
    """Return the highest value within about 128 pixels of each x and y of ``points`` ``[K, 2]``."""
    block = 16
    reach = 8  # blocks
    peaks = max_pool2d(smooth[None], block, ceil_mode=True)
    peaks = max_pool2d(peaks, 2 * reach + 1, stride=1, padding=reach)[0]
    x, y = (points // block).long().unbind(1)
    return peaks[y, x]


def _regions(relative_heights: Tensor, heights: list[float]) -> tuple[Tensor, Tensor]:
    """Return the x and y ``[P, 2]`` and the labels of the regions of six or more pixels above each height."""
    above = torch.stack([relative_heights > height for height in heights])
    pixels, labels = cluster_pixels(above, eps=1.5, min_samples=1)  # a pixel and its eight neighbours
    members, labels = clusters.only(labels.bincount() >= 6, labels)
    return pixels[members, 1:].flip(1), labels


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
    places = (torch.arange(side, device=angles.device) + 0.5) * (2 / side) - 1
    steps = 1.8 * places + 1.7 * places**3  # from the centre, in half lengths: 1.1 halfway out, and 3.5 at the edge
    along = half_length * steps
    across = half_width * steps[:, None]
    right = along * angles.cos() - across * angles.sin()
    down = along * angles.sin() + across * angles.cos()
    # Positions in float64: in float32 their rounding would depend on where the tile starts.
    middles = centres(blobs.found.boxes).double()
    return right + middles[:, 0, None, None], down + middles[:, 1, None, None]
