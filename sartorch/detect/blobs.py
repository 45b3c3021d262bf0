"""Bright blobs at one scale, and the chips that show them to a classifier.

A blob is a row: its box (4), two columns that the detector fills, its heading, half length and half width, the
amplitude that its chip is divided by, and nine features of its shape and contrast.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample, interpolate, max_pool2d, pad

from sartorch.detect import clusters
from sartorch.detect.dbscan import cluster_pixels
from sartorch.preprocess.sums import box_sum

REACH = 160  #: pixels of its own scale from a blob's centre, beyond which nothing affects it or its chip


def _surround(values: Tensor, known: Tensor) -> Tensor:
    """The mean over about 36 × 36 pixels, on a grid of every fourth."""
    blocks = avg_pool2d(values[None], 4, ceil_mode=True)
    return box_sum(box_sum(box_sum(blocks, 3), 3), 7) / known


def _local_peak(x: Tensor) -> Tensor:
    """The maximum over 15 × 15 pixels, by doubling."""
    x = pad(x, [7, 7, 7, 7])
    for step in [1, 2, 4, 7]:
        x = torch.maximum(x[step:], x[:-step])
    for step in [1, 2, 4, 7]:
        x = torch.maximum(x[:, step:], x[:, :-step])
    return x


def find_blobs(image: Tensor, floor: Tensor, heights: list[float], contrast: float, scale: int) -> Tensor:
    """Connected regions that rise above their surroundings by each share in ``heights`` of the nearest peak.

    A low share outlines a whole target. A high one parts it from a neighbour, or from the quay that it touches.

    Args:
        image: One scale of the pyramid.
        floor: Added to the surroundings' level, so that noise in a black image is not high contrast.
        heights: Shares between 0 and 1.
        contrast: The least ratio of a peak to its surroundings.
        scale: The image has been halved this often.
    """
    known, filled = (~image.isnan()).float(), image.nan_to_num(0.0)
    smooth = (box_sum(filled[None], 3) / box_sum(known[None], 3).clamp_min(1))[0] * known
    weight = _surround(known, torch.ones_like(floor)).clamp_min(1e-6)
    coarse = [_surround(filled, weight) + floor, _surround((filled - smooth).abs(), weight) + floor]
    ground = interpolate(coarse[0][None], scale_factor=4.0, mode="bilinear")[0, 0, : image.shape[0], : image.shape[1]]
    peak = _local_peak(smooth)
    rise = ((smooth - ground) / (peak - ground).clamp_min(1e-30)) * (peak > contrast * ground)
    pixels, labels = cluster_pixels(torch.stack([rise > height for height in heights]), 1.5, 1)
    members, labels = clusters.only(labels.bincount() >= 6, labels)
    count, y, x = clusters.cluster_count(labels), pixels[members, 1], pixels[members, 2]
    xy = torch.stack([x, y], 1).float()
    boxes = clusters.bounds(xy, labels, count)
    offset = xy + 0.5 - clusters.centres(boxes)[labels]
    u, v = offset[:, 0], offset[:, 1]
    rough = coarse[1][0, torch.div(y, 4, rounding_mode="floor"), torch.div(x, 4, rounding_mode="floor")]
    parts = [
        torch.ones_like(u),
        u,
        v,
        u * u,
        v * v,
        u * v,
        filled[y, x],
        ground[y, x],
        rough,
        peak[y, x],
        filled[y, x].square(),
    ]
    totals = clusters.sums(torch.stack(parts, 1), labels, count)
    area, m = totals[:, 0], totals / totals[:, :1]
    across, down, mixed = m[:, 3] - m[:, 1] ** 2, m[:, 4] - m[:, 2] ** 2, m[:, 5] - m[:, 1] * m[:, 2]
    skew = torch.hypot((across - down) / 2, mixed)
    # A bar of half length a has the variance a² / 3, and a pixel's own is 1/12.
    length, width = [(3 * ((across + down) / 2 + sign * skew).clamp_min(0) + 0.25).sqrt() for sign in [1, -1]]
    heading = torch.atan2(2 * mixed + 1e-4, across - down + 2e-4) / 2
    level = torch.maximum(m[:, 6], m[:, 7])
    # Ghosts and sidelobes have a target's shape. What gives them away is something much brighter within 128 pixels.
    blocks = torch.div(clusters.centres(boxes), 16, rounding_mode="floor").long()
    brightest = max_pool2d(max_pool2d(smooth[None], 16, ceil_mode=True), 17, 1, 8)[0, blocks[:, 1], blocks[:, 0]]
    brightest = torch.minimum(torch.maximum(brightest, level), 16 * level)
    ratios = [
        area,
        length / width,
        area / (4 * length * width),
        level / m[:, 7],
        level / m[:, 8],
        level / m[:, 9],
        level / brightest,
    ]
    ratios += [level / floor, (m[:, 10] / level.square() - 1).clamp_min(0).sqrt() + 0.05]
    size = float(2**scale)
    own = [
        torch.zeros_like(area),
        torch.zeros_like(area),
        heading,
        size * length,
        size * width,
        (level * brightest).sqrt(),
    ]
    rows = torch.cat([size * boxes, torch.stack(own, 1), torch.stack(ratios, 1).log()], 1)
    longest = clusters.sides(boxes).amax(1)
    return rows[(longest <= 40) & (longest >= (3 if scale == 0 else 6))]  # other scales see the rest better


def blob_chips(image: Tensor, blobs: Tensor, scale: int, side: int) -> Tensor:
    """``[K, side, side]``: each blob lying level in the middle, with values from 0 to 2.

    The middle half of a chip shows the blob, and the rim more and more coarsely its surroundings.
    """
    size = float(2**scale)
    steps = (torch.arange(side, device=image.device) + 0.5) * (2 / side) - 1
    steps = 1.8 * steps + 1.7 * steps**3
    length = blobs[:, 7].clamp(3 * size, 24 * size)[:, None, None] / size
    width = (length + 2 * blobs[:, 8, None, None].clamp_max(24 * size) / size) / 3
    along, athwart = length * steps, width * steps[:, None]
    cos, sin, centre = blobs[:, 6, None, None].cos(), blobs[:, 6, None, None].sin(), clusters.centres(blobs) / size
    x, y = along * cos - athwart * sin, along * sin + athwart * cos
    # Positions in float64: in float32 their rounding would depend on where the tile starts.
    x = (x + centre[:, 0, None, None].double()) * (2 / image.shape[1]) - 1
    y = (y + centre[:, 1, None, None].double()) * (2 / image.shape[0]) - 1
    grid = torch.stack([x, y], 3).view(1, -1, side, 2)
    chips = grid_sample(image.double()[None, None], grid, padding_mode="reflection", align_corners=False)
    return (chips.view(-1, side, side).float().nan_to_num(0.0) / blobs[:, 9, None, None]).clamp(0, 2)


def covers(blob: Tensor, others: Tensor) -> Tensor:
    """For each of ``others``: whether it or ``blob`` has its centre within the other's turned rectangle."""
    gap = clusters.centres(others) - clusters.centres(blob)

    within = torch.zeros_like(gap[:, 0], dtype=torch.bool)
    for shape in [blob, others]:
        cos, sin = shape[:, 6].cos(), shape[:, 6].sin()
        along, athwart = gap[:, 0] * cos + gap[:, 1] * sin, gap[:, 1] * cos - gap[:, 0] * sin
        within |= (along.abs() < 1.3 * shape[:, 7] + 2) & (athwart.abs() < 1.3 * shape[:, 8] + 2)
    return within
