"""Jeong's 22 features of a cluster. The paper names them and defines none: docs/methods/detection.md gives ours."""

import math

import torch
from torch import Tensor

from sartorch.detect import clusters

NAMES = (
    *("STD", "WRFR", "fractal dimension", "count", "mass", "diameter", "rotational inertia"),
    *("max CFAR", "mean CFAR", "percent bright CFAR", "ADP", "SDP", "STDDP"),
    *("MINPL", "MAXPL", "APL", "AMMPL", "CPL", "ERPL", "SERPL", "EPLF", "SEPLF"),
)


def measure(image: Tensor, alarms: Tensor, xy: Tensor, labels: Tensor, side: int) -> Tensor:
    """``[K, 13 + 18]``: the first 13 features, then the projected lengths, which ``describe`` turns into the rest.

    Args:
        image: Amplitude ``[H, W]``, NaN where there is no data.
        alarms: Where the CFAR fired; these pixels do not count as clutter.
        xy: The clustered pixels, ``[P, 2]``.
        labels: Their clusters.
        side: Of a target-sized box.
    """
    count, value = clusters.cluster_count(labels), image[xy[:, 1], xy[:, 0]].double()
    place = xy.double()
    totals = clusters.sums(torch.cat([torch.ones_like(place[:, :1]), place, value[:, None]], 1), labels, count)
    mass, centroid, mean = totals[:, 0], totals[:, 1:3] / totals[:, :1], totals[:, 3] / totals[:, 0]
    offset = place - centroid[labels]
    windows = torch.cat([_around(image, alarms, part, side) for part in (centroid + 0.501).long().split(256)]).double()
    contrast = (value - windows[labels, 4]) / windows[labels, 5]
    per_pixel = [offset.square().sum(1), contrast, (contrast > 5).double(), (value - mean[labels]).square()]
    means = clusters.sums(torch.stack(per_pixel, 1), labels, count) / mass[:, None]
    diameter = torch.linalg.vector_norm(clusters.sides(clusters.bounds(place, labels, count)), dim=1)
    peak = clusters.extremes(contrast[:, None], labels, count, "amax")[:, 0]
    inertia = (means[:, 0] + 1 / 6) / (mass / 6)  # a pixel's own inertia is 1/6, and a square's is mass² / 6
    own = [mass, diameter, inertia, peak, means[:, 1], 100 * means[:, 2], mean, mean * mass, means[:, 3].sqrt()]
    return torch.cat([windows[:, :4], torch.stack(own, 1), _lengths(offset, labels, count)], 1).to(image.dtype)


def projected_lengths(measured: Tensor) -> Tensor:
    """The part of ``measure``'s result that a reference target is the mean of."""
    return measured[:, 13:]


def describe(measured: Tensor, reference: Tensor) -> Tensor:
    """``[K, 22]`` in the order of ``NAMES``, given a reference target's projected lengths."""
    lengths = projected_lengths(measured)
    least, most, error = lengths.amin(1), lengths.amax(1), lengths - reference
    spectrum = torch.fft.fft(lengths).abs()
    rest = [least, most, lengths.mean(1), (least + most) / 2, (most - least) / (most + least)]
    rest += [error.abs().sum(1), error.square().sum(1), spectrum.sum(1), spectrum.square().sum(1)]
    return torch.cat([measured[:, :13], torch.stack(rest, 1)], 1)


def _lengths(offset: Tensor, labels: Tensor, count: int) -> Tensor:
    """Each cluster's extent along 18 directions, starting at its longest, so that its heading does not matter."""
    steps = torch.arange(18, device=offset.device)
    extents = []
    for step in range(18):
        along = offset[:, :1] * math.cos(step * math.pi / 18) + offset[:, 1:] * math.sin(step * math.pi / 18)
        extents.append(clusters.sides(clusters.bounds(along.expand(-1, 2), labels, count))[:, 0])
    lengths = torch.stack(extents, 1)
    return lengths.gather(1, ((1e4 * lengths).round().argmax(1, keepdim=True) + steps) % 18)


def _cut(image: Tensor, centre: Tensor, offsets: Tensor, outside: float) -> Tensor:
    rows, columns = (centre[:, 1:] + offsets)[:, :, None], (centre[:, :1] + offsets)[:, None]
    inside = (rows >= 0) & (rows < image.shape[0]) & (columns >= 0) & (columns < image.shape[1])
    return image[rows.clamp(0, image.shape[0] - 1), columns.clamp(0, image.shape[1] - 1)].masked_fill(~inside, outside)


def _around(image: Tensor, alarms: Tensor, centre: Tensor, side: int) -> Tensor:
    """``[K, 6]``: STD, WRFR, fractal dimension and count in the target-sized box; the clutter's mean and deviation."""
    offsets = torch.arange(side, device=image.device) - side // 2
    box = _cut(image, centre, offsets, math.nan).flatten(1)
    floor = 1e-3 * box.nanmean(1, keepdim=True).nan_to_num(0.0).clamp_min(1e-20)
    decibels = 20 * torch.maximum(box, floor).log10()
    deviation = (decibels - decibels.nanmean(1, keepdim=True)).square().nanmean(1).sqrt()
    power = (box / floor).nan_to_num(0.0).square()
    brightest = power.sort(dim=1, descending=True, stable=True)
    fill = brightest.values[:, : max(1, side * side // 20)].sum(1) / power.sum(1).clamp_min(1e-20)
    top = brightest.indices[:, :50]
    cells = torch.div(top, 2 * side, rounding_mode="floor") * side + torch.div(top % side, 2, rounding_mode="floor")
    covering = 1 + (cells.sort(1).values.diff(dim=1) > 0).sum(1)
    # The clutter is every other pixel of a box twice as wide, less those that raised an alarm.
    clutter = _cut(image, centre, 2 * offsets, math.nan).masked_fill(_cut(alarms, centre, 2 * offsets, 0.0), math.nan)
    clutter = clutter.flatten(1)
    mean = clutter.nanmean(1, keepdim=True).nan_to_num(0.0)
    spread = torch.maximum((clutter - mean).square().nanmean(1, keepdim=True).sqrt().nan_to_num(0.0), 10 * floor)
    bright = (box > clutter.nanquantile(0.98, dim=1, keepdim=True)).sum(1) / (side * side)
    first = [deviation.nan_to_num(0.0), fill, torch.log2(top.shape[1] / covering).to(box.dtype), bright.to(box.dtype)]
    return torch.cat([torch.stack(first, 1), mean, spread], 1)
