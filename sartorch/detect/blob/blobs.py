"""Bright blobs at one scale, with the features that tell a target from clutter.

The limits on size and brightness were chosen on training scenes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect import clusters
from sartorch.detect.blob.relief import Relief, brightest_near, measure_relief, rise, roughness_at
from sartorch.detect.boxes import oriented
from sartorch.detect.boxes.geometry import centres, sides
from sartorch.detect.boxes.instances import Instances, concatenate
from sartorch.detect.cfar.dbscan import cluster_pixels

REACH = 160  #: pixels of its own scale from a blob's centre, beyond which nothing affects it or its chip
LONGEST_SIDE = 40  #: of a blob's box, in pixels of its own scale; a coarser scale sees a longer one better


class Blobs:
    """``K`` blobs. A mask or a tensor of positions indexes them."""

    def __init__(self, found: Instances, chip_levels: Tensor, features: Tensor) -> None:
        self.found = found
        self.chip_levels = chip_levels  # [K]: the amplitude that is 1 in the blob's chip
        self.features = features  # [K, 9]: logarithms of the ratios that `_features` lists

    def __getitem__(self, which: Tensor) -> "Blobs":
        return Blobs(self.found[which], self.chip_levels[which], self.features[which])


def join_blobs(parts: list[Blobs]) -> Blobs:
    """One or more ``parts``, one after the other."""
    return Blobs(
        concatenate([part.found for part in parts]),
        torch.cat([part.chip_levels for part in parts]),
        torch.cat([part.features for part in parts]),
    )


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

    A low share takes in a whole target. A high one parts it from a neighbour, or from the quay that it touches.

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
    middles = centres(boxes)
    shapes = oriented.of_clusters(corners + 0.5 - middles[labels], labels, areas)
    brightness = _brightness(relief, xy, labels, areas, middles)
    chip_levels = (brightness.level * brightness.brightest).sqrt()
    blobs = Blobs(Instances(boxes, oriented=shapes), chip_levels, _features(areas, shapes, brightness, floor))
    return blobs[_suit_scale(boxes, scale)]


def local_features(features: Tensor) -> Tensor:
    """All features but the last two, which depend on the rest of the scene and on the texture."""
    return features[:, :-2]


def _regions(rises: Tensor, heights: list[float]) -> tuple[Tensor, Tensor]:
    """The x and y ``[P, 2]`` of the pixels of the connected regions of six or more above each height, and labels."""
    above = torch.stack([rises > height for height in heights])
    pixels, labels = cluster_pixels(above, eps=1.5, min_samples=1)  # a pixel and its eight neighbours
    members, labels = clusters.only(labels.bincount() >= 6, labels)
    return pixels[members, 1:].flip(1), labels


def _brightness(relief: Relief, xy: Tensor, labels: Tensor, areas: Tensor, middles: Tensor) -> _Brightness:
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
        brightest=brightest_near(relief, middles).clamp(level, 16 * level),  # a brighter neighbour counts as that
    )


def _features(areas: Tensor, shapes: Tensor, brightness: _Brightness, floor: Tensor) -> Tensor:
    """Logarithms of ratios, so that the image's gain does not matter. Stored models depend on their order."""
    level = brightness.level
    lengths, widths, _ = shapes.unbind(1)
    variation = (brightness.power / level.square() - 1).clamp_min(0).sqrt()  # the deviation over the mean
    ratios = [
        areas,
        lengths / widths,
        areas / (lengths * widths),
        level / brightness.ground,
        level / brightness.roughness,
        level / brightness.peak,
        level / brightness.brightest,  # ghosts and sidelobes have a target's shape, and something much brighter nearby
        level / floor,
        variation + 0.05,  # finite for a blob of even brightness
    ]
    return torch.stack(ratios, 1).log()


def _suit_scale(boxes: Tensor, scale: int, most: int = LONGEST_SIDE) -> Tensor:
    """Which boxes, in pixels of their own scale, have a size that no other scale sees better."""
    least = 3 if scale == 0 else 6  # the first scale has no finer one to leave small blobs to
    longest = sides(boxes).amax(1)
    return (longest >= least) & (longest <= most)
