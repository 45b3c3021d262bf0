"""Bright blobs at one scale, with the features that tell a target from clutter.

The limits on size and brightness were chosen on training scenes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect import clusters
from sartorch.detect.blob.relief import Relief, brightest_near, measure_relief, rise, roughness_at
from sartorch.detect.boxes.oriented import Outlines, fit_outlines, join_outlines, select_outlines
from sartorch.detect.cfar.dbscan import cluster_pixels

REACH = 160  #: pixels of its own scale from a blob's centre, beyond which nothing affects it or its chip
LONGEST_SIDE = 40  #: of a blob's box, in pixels of its own scale; a coarser scale sees a longer one better


class Blobs(NamedTuple):
    """``K`` blobs. Lengths are in the scene's pixels, whatever the scale at which a blob was found."""

    boxes: Tensor  #: ``[K, 4]``: xmin, ymin, xmax, ymax
    outlines: Outlines
    chip_levels: Tensor  #: ``[K]``: the amplitude that is 1 in the blob's chip
    features: Tensor  #: ``[K, 9]``: logarithms of the ratios that ``_features`` lists


class _Brightness(NamedTuple):
    """Amplitudes in and around each blob. All but ``brightest`` are means over its pixels."""

    level: Tensor  # its own, and at least the ground's
    power: Tensor  # the square of the amplitude
    ground: Tensor
    roughness: Tensor
    peak: Tensor
    brightest: Tensor  # of anything in the wider neighbourhood


def find_blobs(image: Tensor, floor: Tensor, heights: list[float], contrast: float, scale: int) -> Blobs:
    """Connected regions that rise above their surroundings by each share in ``heights`` of the nearest peak.

    A low share outlines a whole target. A high one parts it from a neighbour, or from the quay that it touches.

    Args:
        image: One scale of the pyramid.
        floor: Added to the surroundings' level, so that noise in a black image is not high contrast.
        heights: Shares between 0 and 1.
        contrast: The least ratio of a peak to its surroundings.
        scale: The image has been halved this often.
    """
    relief = measure_relief(image, floor)
    xy, labels = _regions(rise(relief, contrast), heights)
    count = clusters.cluster_count(labels)
    corners = xy.float()  # each pixel's top left
    areas = clusters.total(torch.ones_like(corners[:, 0]), labels, count)
    boxes = clusters.bounds(corners, labels, count)
    centres = clusters.centres(boxes)
    outlines = fit_outlines(corners + 0.5 - centres[labels], labels, areas)
    brightness = _brightness(relief, xy, labels, areas, centres)
    pixel = float(2**scale)  # in the scene's pixels
    blobs = Blobs(
        boxes=pixel * boxes,
        outlines=Outlines(outlines.headings, pixel * outlines.half_lengths, pixel * outlines.half_widths),
        chip_levels=(brightness.level * brightness.brightest).sqrt(),
        features=_features(areas, outlines, brightness, floor),
    )
    return select_blobs(blobs, _suit_scale(boxes, scale))


def select_blobs(blobs: Blobs, which: Tensor) -> Blobs:
    """The blobs that a mask marks, or those at these positions, in their order."""
    which = clusters.positions(which)
    return Blobs(
        boxes=blobs.boxes.index_select(0, which),
        outlines=select_outlines(blobs.outlines, which),
        chip_levels=blobs.chip_levels.index_select(0, which),
        features=blobs.features.index_select(0, which),
    )


def join_blobs(parts: list[Blobs]) -> Blobs:
    """The blobs of one or more ``parts``, one part after the other."""
    return Blobs(
        boxes=torch.cat([part.boxes for part in parts]),
        outlines=join_outlines([part.outlines for part in parts]),
        chip_levels=torch.cat([part.chip_levels for part in parts]),
        features=torch.cat([part.features for part in parts]),
    )


def local_features(features: Tensor) -> Tensor:
    """All features but the last two, which depend on the rest of the scene and on the texture."""
    return features[:, :-2]


def _regions(rises: Tensor, heights: list[float]) -> tuple[Tensor, Tensor]:
    """The x and y ``[P, 2]`` of the pixels of the connected regions above each height, and their labels."""
    touching = 1.5  # a radius that takes in a pixel's eight neighbours
    least_area = 6
    above = torch.stack([rises > height for height in heights])
    pixels, labels = cluster_pixels(above, touching, min_samples=1)
    members, labels = clusters.only(labels.bincount() >= least_area, labels)
    return pixels[members, 1:].flip(1), labels


def _brightness(relief: Relief, xy: Tensor, labels: Tensor, areas: Tensor, centres: Tensor) -> _Brightness:
    most_outshone = 16  # a neighbour that is brighter than so many times the blob counts as that
    x = xy[:, 0]
    y = xy[:, 1]
    amplitude = relief.amplitude[y, x]
    ground = clusters.mean(relief.ground[y, x], labels, areas)
    level = torch.maximum(clusters.mean(amplitude, labels, areas), ground)
    return _Brightness(
        level=level,
        power=clusters.mean(amplitude.square(), labels, areas),
        ground=ground,
        roughness=clusters.mean(roughness_at(relief, y, x), labels, areas),
        peak=clusters.mean(relief.peak[y, x], labels, areas),
        brightest=brightest_near(relief, centres).clamp(level, most_outshone * level),
    )


def _features(areas: Tensor, outlines: Outlines, brightness: _Brightness, floor: Tensor) -> Tensor:
    """Logarithms of ratios, so that the image's gain does not matter. Stored models depend on their order."""
    least_variation = 0.05  # keeps the logarithm finite for a blob of even brightness
    level = brightness.level
    elongation = outlines.half_lengths / outlines.half_widths
    fill = areas / (4 * outlines.half_lengths * outlines.half_widths)  # of the outline's area
    variation = (brightness.power / level.square() - 1).clamp_min(0).sqrt()  # the deviation over the mean
    ratios = [
        areas,
        elongation,
        fill,
        level / brightness.ground,
        level / brightness.roughness,
        level / brightness.peak,
        level / brightness.brightest,  # ghosts and sidelobes have a target's shape, and something much brighter nearby
        level / floor,
        variation + least_variation,
    ]
    return torch.stack(ratios, 1).log()


def _suit_scale(boxes: Tensor, scale: int, most: int = LONGEST_SIDE) -> Tensor:
    """Which boxes, in pixels of their own scale, have a size that no other scale sees better."""
    least = 3 if scale == 0 else 6  # the first scale has no finer one to leave small blobs to
    longest = clusters.sides(boxes).amax(1)
    return (longest >= least) & (longest <= most)
