"""Telling a bright target from its response: the cross of sidelobes, and the glow on the flanks of the main lobe.

A radar's response is a product of two profiles, along range and along azimuth, whose amplitudes fall as one over the
distance. The sidelobes' strength depends on the processing and their direction on the map projection, so both are
measured. Their limits are empirical.

The glow reaches the further, the coarser the resolution and the higher the contrast. The resolution is measured from
the speckle around each target, so it need not be known. Its limits were chosen on simulated ships, and checked on one
pass of real ones.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.core.checks import is_traced
from sartorch.core.runtime.memory import batch_factor
from sartorch.detect import clusters
from sartorch.detect.boxes.geometry import centres, of_clusters
from sartorch.detect.cfar.ring import as_amplitude

SIDELOBE_REACH = 256  #: pixels from a scatterer, as far as its sidelobes are followed
MEASURING_REACH = 64  #: and as far as they are measured
SIDELOBE_HALO = SIDELOBE_REACH + MEASURING_REACH
GLOW_REACH = 32  #: pixels from a cluster's centre or from its pixels, beyond which nothing affects its glow


class Crosses(NamedTuple):
    """``K`` scatterers with sidelobes."""

    xy: Tensor  #: ``[K, 2]``: of the brightest pixel
    peaks: Tensor  #: its amplitude
    angles: Tensor  #: of one arm, in radians from the x axis toward the y axis
    spreads: Tensor  #: pixels: at the distance ``d``, a sidelobe has at most ``spread / d`` of the peak
    backgrounds: Tensor  #: the amplitude between the arms


class Sidelobes(NamedTuple):
    """Booleans ``[P]``: the alarms that are no brighter than a cross could make them."""

    near: Tensor  #: they may hide parts of the scatterer's own ship, and so still hold that together
    far: Tensor


def find_sidelobes(image: Tensor, alarms: Tensor, reach: int = SIDELOBE_REACH) -> Sidelobes:
    """Find the sidelobes among ``alarms`` ``[P, 2]``, which are x and y by rising y, in amplitude ``[H, W]``."""
    core = 3  # pixels around the peak that stand for the target
    hiding = 20  # pixels from the peak, as far as sidelobes are near
    speckle = 2  # times the background: what it may add to a sidelobe
    own = pixels_at(image, alarms)
    crosses = _crosses(image, _local_maxima(image, alarms, own))
    near = torch.zeros_like(own)
    far = torch.zeros_like(own)
    at_once = 64 * batch_factor(image.device)  # a bound on memory
    for some in torch.arange(len(crosses.peaks), device=image.device).split(at_once):
        cross, alarm = _within_reach(crosses.xy[some], alarms, reach)
        cross = some[cross]
        right, down = (alarms[alarm] - crosses.xy[cross]).to(own.dtype).unbind(1)
        response = crosses.peaks[cross] * _response(right, down, crosses.angles[cross], crosses.spreads[cross])
        distances = torch.hypot(right, down)
        explained = (own[alarm] <= response + speckle * crosses.backgrounds[cross]) & (distances > core)
        near.index_add_(0, alarm, (explained & (distances <= hiding)).to(own.dtype))
        far.index_add_(0, alarm, (explained & (distances > hiding)).to(own.dtype))
    return Sidelobes(near > 0, far > 0)


def _within_reach(centres: Tensor, alarms: Tensor, reach: int) -> tuple[Tensor, Tensor]:
    """Return the positions of every pair of a centre and an alarm in the square around it."""
    rows = alarms[:, 1].contiguous()
    firsts = torch.searchsorted(rows, centres[:, 1] - reach)
    counts = torch.searchsorted(rows, centres[:, 1] + reach, right=True) - firsts
    centre = torch.repeat_interleave(counts)
    alarm = torch.arange(len(centre), device=rows.device) + (firsts - counts.cumsum(0) + counts)[centre]
    near = clusters.positions((alarms[alarm, 0] - centres[centre, 0]).abs() <= reach)
    return centre[near], alarm[near]


def _response(right: Tensor, down: Tensor, angle: Tensor, spread: Tensor) -> Tensor:
    """Return the highest response of a peak of 1 at these offsets."""
    angle_error = 0.02  # radians, in the angle
    along = (right * angle.cos() + down * angle.sin()).abs()
    across = (down * angle.cos() - right * angle.sin()).abs()
    return _profile(along - angle_error * across, spread) * _profile(across - angle_error * along, spread)


def _profile(distances: Tensor, spread: Tensor) -> Tensor:
    """Return the main lobe, or the sidelobes where they are higher."""
    flat = 0.7  # pixels; the true peak lies somewhere within the brightest one
    sigma = 1.3
    main_lobe = torch.exp(-0.5 * ((distances - flat).clamp_min(0) / sigma).square())
    return torch.maximum(main_lobe, spread / distances.clamp_min(1)).clamp_max(1)


def _local_maxima(amplitude: Tensor, xy: Tensor, own: Tensor) -> Tensor:
    """Return the x and y ``[K, 2]`` of alarms that top their neighbours, and stand far above their surroundings."""
    least_rise = 30  # times the amplitude 32 pixels away; a weaker peak's sidelobes are lost in speckle
    steps = torch.arange(-2, 3, device=xy.device)
    neighbours = torch.stack([steps.repeat(len(steps)), steps.repeat_interleave(len(steps))], 1)
    xy = xy[around(amplitude, xy, neighbours).nan_to_num_(0.0).amax(1) <= own]
    circle = rays(own.new_full([1], 32), 16).flatten(0, 1)
    surroundings = around(amplitude, xy, circle).nan_to_num_(0.0).median(1).values
    return xy[pixels_at(amplitude, xy) > least_rise * surroundings]


def _crosses(amplitude: Tensor, xy: Tensor, reach: int = MEASURING_REACH) -> Crosses:
    """Return the maxima among ``xy`` from which four bright arms run at right angles, in some octave of distance."""
    octaves = 4
    samples = 8  # in each
    angles = 90
    least_contrast = 2.5  # of the arms to what lies between them
    widest_spread = 2.5  # an unweighted response has about a third of its resolution, in pixels
    margin = 2.2  # from the arms' root mean square to a bound on their peaks
    peaks = pixels_at(amplitude, xy)
    steps = torch.arange(octaves * samples, device=xy.device, dtype=peaks.dtype)
    radii = reach * 2 ** (steps / samples - octaves)
    offsets = rays(radii, 4 * angles).flatten(0, 1)

    levels = []  # a patch that is clipped at white has thousands of maxima
    for some in xy.split(64 if xy.is_cpu else 256 * batch_factor(xy.device)):  # for the cache, or a bound on memory
        values = around(amplitude, some, offsets).nan_to_num_(0.0).view(-1, 4, angles, octaves, samples)
        levels.append(values.square().mean(4).sqrt())
    by_direction = torch.cat(levels)
    backgrounds = by_direction.flatten(1, 2).median(1).values
    arms = by_direction.amin(1)
    spreads = margin * arms * radii.view(octaves, samples).mean(1) / peaks[:, None, None]
    contrasts = arms / backgrounds[:, None]
    is_cross = (contrasts > least_contrast) & (spreads < widest_spread) & (backgrounds[:, None] > 0)

    log_contrasts, best = torch.where(is_cross, contrasts.log(), 0.0).sum(2).max(1)
    chosen = clusters.positions(log_contrasts > 0)
    best = best[chosen]
    return Crosses(
        xy=xy[chosen],
        peaks=peaks[chosen],
        angles=best.to(peaks.dtype) * (math.pi / 2 / angles),
        spreads=torch.where(is_cross, spreads, 0.0)[chosen, best].amax(1),
        backgrounds=backgrounds[chosen].amin(1),
    )


def rays(radii: Tensor, directions: int) -> Tensor:
    """Return whole offsets ``[directions, radii, 2]`` along x and y, on rays from a point."""
    angles = torch.arange(directions, device=radii.device, dtype=radii.dtype)[:, None] * (2 * math.pi / directions)
    return torch.stack([radii * angles.cos(), radii * angles.sin()], 2).round().long()


def pixels_at(amplitude: Tensor, xy: Tensor) -> Tensor:
    """Return the amplitude at each of ``xy``. Here and in this whole module, the image may be of stored integers."""
    return as_amplitude(amplitude[xy[:, 1], xy[:, 0]])


def around(amplitude: Tensor, xy: Tensor, offsets: Tensor) -> Tensor:
    """Return the pixels ``[K, N]`` at ``offsets`` ``[N, 2]`` or ``[K, N, 2]`` from each of ``xy``.

    Beyond the image's edge, the pixel opposite stands in, since the response to a point is symmetric.
    """
    if not amplitude.is_cpu or is_traced() or offsets.dim() > 2 or amplitude.numel() >= 1 << 31:
        return _around_any(amplitude, xy, offsets)
    # Away from the edges one addition gives each place, which is ten times as fast.
    height, width = amplitude.shape
    reach = offsets.abs().amax(0)
    is_inner = ((xy >= reach) & (xy + reach < torch.tensor([width, height], device=xy.device))).all(1)
    places = (xy[:, 1:] * width + xy[:, :1]).int() + (offsets[:, 1] * width + offsets[:, 0]).int()
    at_edge = clusters.positions(~is_inner)
    pixels = amplitude.flatten().index_select(0, places.index_fill_(0, at_edge, 0).flatten())
    values = as_amplitude(pixels).view(places.shape)
    return values.index_copy(0, at_edge, _around_any(amplitude, xy[at_edge], offsets)) if len(at_edge) > 0 else values


def _around_any(amplitude: Tensor, xy: Tensor, offsets: Tensor) -> Tensor:
    height, width = amplitude.shape
    x = xy[:, :1] + offsets[..., 0]
    y = xy[:, 1:] + offsets[..., 1]
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    x = torch.where(inside, x, xy[:, :1] - offsets[..., 0]).clamp(0, width - 1)
    y = torch.where(inside, y, xy[:, 1:] - offsets[..., 1]).clamp(0, height - 1)
    return as_amplitude(amplitude[y, x])


def main_lobe_widths(amplitude: Tensor, xy: Tensor) -> Tensor:
    """Estimate the standard deviation in pixels of the point spread function's power around each of ``xy``.

    With a Gaussian of ``σ``, speckle ``d`` pixels apart has the correlation ``exp(-d² / 4σ²)``.
    """
    steps = torch.arange(-24, 24, 3, device=xy.device)
    grid = torch.cartesian_prod(steps, steps)
    here = around(amplitude, xy, grid)
    gaps = []
    for offset in [[1, 0], [0, 1], [6, 0], [0, 6]]:
        there = around(amplitude, xy, grid + torch.tensor(offset, device=xy.device))
        gaps.append(((here - there).abs() / (here + there)).clamp_max(0.7))  # so that a target's edge counts little
    near, far = torch.stack(gaps).unflatten(0, [2, 2]).nanmean([1, 3]).unbind(0)
    correlations = (1 - (near / far).square()).nan_to_num(0.0).clamp(1e-6, 0.97)
    return (-0.25 / correlations.log()).sqrt()


def hull_boxes(amplitude: Tensor, xy: Tensor, labels: Tensor, boxes: Tensor) -> Tensor:
    """Return the oriented box, without the glow, of each cluster of the pixels ``xy`` in the upright ``boxes``."""
    sigmas = main_lobe_widths(amplitude, centres(boxes).long())
    sigmas = sigmas * (sigmas > 0.5)  # where the main lobe fits into a pixel, there is no glow
    on_ridge = clusters.positions(~_is_glow(amplitude, xy, labels, sigmas))
    labels = labels[on_ridge]
    areas = labels.bincount(minlength=len(boxes)).float()
    ridges = of_clusters(xy[on_ridge].float() - boxes[labels, :2], labels, areas)
    # Even a line's ridge is as wide as the resolution, and the squares of widths add. Nothing is known to be narrower.
    resolutions = 2.355 * sigmas[:, None]  # the main lobe's width at half its power
    sides = torch.maximum((ridges[:, :2].square() - resolutions.square()).clamp_min(1).sqrt(), resolutions)
    return torch.cat([sides, ridges[:, 2:]], 1)


def _is_glow(amplitude: Tensor, xy: Tensor, labels: Tensor, sigmas: Tensor) -> Tensor:
    """Return which pixels lie on a flank, or as far under their ridge as sidelobes. The brightest never does."""
    count = len(sigmas)
    own = pixels_at(amplitude, xy)
    offsets = (1.8 * sigmas[labels, None, None] * rays(sigmas.new_ones(1), 8)[:, 0]).round().long()
    on_flank = around(amplitude, xy, offsets).nan_to_num(0.0).amax(1) > 1.5 * own
    on_ridge = (~on_flank).to(own.dtype)
    levels = clusters.total(on_ridge * own, labels, count) / clusters.total(on_ridge, labels, count).clamp_min(1)
    is_faint = (own < 0.3 * levels[labels]) & (sigmas[labels] > 0)
    return (on_flank | is_faint) & (own < clusters.highest(own, labels, count)[labels])
