"""Jeong's 22 features of a cluster. The paper names them and defines none: docs/methods/detection.md gives ours."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.core.runtime.memory import batch_factor
from sartorch.detect import clusters
from sartorch.detect.boxes.geometry import sides

NAMES = (
    *("STD", "WRFR", "fractal dimension", "count", "mass", "diameter", "rotational inertia"),
    *("max CFAR", "mean CFAR", "percent bright CFAR", "ADP", "SDP", "STDDP"),
    *("MINPL", "MAXPL", "APL", "AMMPL", "CPL", "ERPL", "SERPL", "EPLF", "SEPLF"),
)


class Measurements(NamedTuple):
    """What can be measured of ``K`` clusters without a reference target."""

    features: Tensor  #: ``[K, 13]``: the first of ``NAMES``
    lengths: Tensor  #: ``[K, 18]``: the projected lengths, which ``describe`` turns into the rest


class _Surroundings(NamedTuple):
    """What the pixels around each cluster's centroid show."""

    features: Tensor  # [K, 4]: STD, WRFR, fractal dimension and count, all of the target-sized box
    clutter_mean: Tensor
    clutter_deviation: Tensor


def measure(image: Tensor, alarms: Tensor, xy: Tensor, labels: Tensor, side: int) -> Measurements:
    """Measure one or more clusters.

    Args:
        image: Amplitude ``[H, W]``, NaN where there is no data.
        alarms: Where the CFAR fired; these pixels do not count as clutter.
        xy: The clustered pixels, ``[P, 2]``.
        labels: Their clusters.
        side: Of a target-sized box.
    """
    count = clusters.cluster_count(labels)
    amplitude = image[xy[:, 1], xy[:, 0]].double()
    place = xy.double()
    mass = clusters.total(torch.ones_like(amplitude), labels, count)
    centroid = torch.stack([clusters.mean(axis, labels, mass) for axis in place.unbind(1)], 1)
    offset = place - centroid[labels]
    around = _surroundings(image, alarms, centroid, side)

    diameter = torch.linalg.vector_norm(sides(clusters.bounds(place, labels, count)), dim=1)
    # Per pixel of mass: a pixel's own inertia is 1/6, and that of a square is mass / 6.
    inertia = (clusters.mean(offset.square().sum(1), labels, mass) + 1 / 6) / (mass / 6)
    contrast = (amplitude - around.clutter_mean[labels]) / around.clutter_deviation[labels]
    mean_amplitude = clusters.mean(amplitude, labels, mass)
    variance = clusters.mean((amplitude - mean_amplitude[labels]).square(), labels, mass)
    own = [
        mass,
        diameter,
        inertia,
        clusters.highest(contrast, labels, count),  # max CFAR
        clusters.mean(contrast, labels, mass),  # mean CFAR
        100 * clusters.mean((contrast > 5).double(), labels, mass),  # percent bright CFAR: over 5 deviations
        mean_amplitude,  # ADP
        mean_amplitude * mass,  # SDP
        variance.sqrt(),  # STDDP
    ]
    features = torch.cat([around.features, torch.stack(own, 1).to(image.dtype)], 1)
    return Measurements(features, _projected_lengths(offset, labels, count).to(image.dtype))


def describe(measured: Measurements, reference: Tensor) -> Tensor:
    """``[K, 22]`` in the order of ``NAMES``, given a reference target's projected lengths."""
    lengths = measured.lengths
    least = lengths.amin(1)
    most = lengths.amax(1)
    error = lengths - reference
    spectrum = torch.fft.fft(lengths).abs()
    rest = [
        least,  # MINPL
        most,  # MAXPL
        lengths.mean(1),  # APL
        (least + most) / 2,  # AMMPL
        (most - least) / (most + least),  # CPL
        error.abs().sum(1),  # ERPL
        error.square().sum(1),  # SERPL
        spectrum.sum(1),  # EPLF
        spectrum.square().sum(1),  # SEPLF
    ]
    return torch.cat([measured.features, torch.stack(rest, 1)], 1)


def _projected_lengths(offset: Tensor, labels: Tensor, count: int) -> Tensor:
    """Each cluster's extent in every direction, starting at its longest, so that its heading does not matter."""
    directions = 18  # one every 10 degrees
    ticks_per_pixel = 1e4  # lengths are compared in these, so that rounding does not choose between equal ones
    extents = []
    for step in range(directions):
        angle = step * math.pi / directions
        along = offset[:, 0] * math.cos(angle) + offset[:, 1] * math.sin(angle)
        extents.append(clusters.highest(along, labels, count) + 1 - clusters.lowest(along, labels, count))
    lengths = torch.stack(extents, 1)
    longest = (ticks_per_pixel * lengths).round().argmax(1, keepdim=True)
    return lengths.gather(1, (longest + torch.arange(directions, device=offset.device)) % directions)


def _surroundings(image: Tensor, alarms: Tensor, centroids: Tensor, side: int) -> _Surroundings:
    round_half_up = 0.501  # a little over a half, so that a centroid between two pixels goes the same way in any tile
    centres = (centroids + round_half_up).long()
    at_once = 256 * batch_factor(image.device)  # a bound on memory
    parts = [_around(image, alarms, part, side) for part in centres.split(at_once)]
    return _Surroundings(
        features=torch.cat([part.features for part in parts]),
        clutter_mean=torch.cat([part.clutter_mean for part in parts]),
        clutter_deviation=torch.cat([part.clutter_deviation for part in parts]),
    )


def _around(image: Tensor, alarms: Tensor, centres: Tensor, side: int) -> _Surroundings:
    floor_share = 1e-3  # of the box's mean: no pixel counts as darker, so that black ones have a logarithm
    offsets = torch.arange(side, device=image.device) - side // 2
    box = _cut(image, centres, offsets, math.nan)
    floor = floor_share * box.nanmean(1, keepdim=True).nan_to_num(0.0).clamp_min(1e-20)
    power = (box / floor).nan_to_num(0.0).square()
    falling_power, brightest_first = power.sort(dim=1, descending=True, stable=True)

    # The clutter is every other pixel of a box twice as wide, less those that raised an alarm.
    clutter = _cut(image, centres, 2 * offsets, math.nan)
    clutter = clutter.masked_fill(_cut(alarms, centres, 2 * offsets, 0.0), math.nan)
    clutter_mean = clutter.nanmean(1).nan_to_num(0.0)
    clutter_deviation = torch.maximum(_deviation(clutter), 10 * floor[:, 0])  # not 0, even for even clutter
    above_clutter = box > clutter.nanquantile(0.98, dim=1, keepdim=True)

    features = [
        _deviation(20 * torch.maximum(box, floor).log10()),  # STD, in dB
        _fill_ratio(power, falling_power),  # WRFR
        _fractal_dimension(brightest_first, side).to(box.dtype),
        (above_clutter.sum(1) / (side * side)).to(box.dtype),  # count
    ]
    return _Surroundings(torch.stack(features, 1), clutter_mean, clutter_deviation)


def _cut(image: Tensor, centres: Tensor, offsets: Tensor, outside: float) -> Tensor:
    """``[K, len(offsets)²]``: a square grid of pixels around each centre, row by row; ``outside`` off the image."""
    height, width = image.shape
    rows = (centres[:, 1:] + offsets)[:, :, None]
    columns = (centres[:, :1] + offsets)[:, None]
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    pixels = image[rows.clamp(0, height - 1), columns.clamp(0, width - 1)]
    return pixels.masked_fill(~inside, outside).flatten(1)


def _deviation(values: Tensor) -> Tensor:
    """The standard deviation of each row's values that are not NaN, or 0 if it has none."""
    variance = (values - values.nanmean(1, keepdim=True)).square().nanmean(1)
    return variance.sqrt().nan_to_num(0.0)


def _fill_ratio(power: Tensor, falling_power: Tensor) -> Tensor:
    """The share of each row's power that its brightest 5% of pixels have."""
    brightest = falling_power[:, : max(1, power.shape[1] // 20)]
    return brightest.sum(1) / power.sum(1).clamp_min(1e-20)


def _fractal_dimension(brightest_first: Tensor, side: int) -> Tensor:
    """log₂ of the number of a box's brightest pixels over that of the 2 × 2 cells that cover them."""
    pixels = brightest_first[:, :50]  # as the feature is commonly defined
    cell_rows = torch.div(pixels, 2 * side, rounding_mode="floor")
    cell_columns = torch.div(pixels % side, 2, rounding_mode="floor")
    cells = (cell_rows * side + cell_columns).sort(1).values
    distinct_cells = 1 + (cells.diff(dim=1) > 0).sum(1)
    return torch.log2(pixels.shape[1] / distinct_cells)
