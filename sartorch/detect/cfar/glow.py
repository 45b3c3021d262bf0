"""Telling a target from its glow: the flanks of the radar's main lobe, which raise alarms too.

The glow reaches the further, the coarser the resolution and the higher the contrast. The resolution is measured from
the speckle around each target, so it need not be known. The limits were chosen on simulated ships, and
checked on one pass of real ones.
"""

import torch
from torch import Tensor

from sartorch.detect import clusters
from sartorch.detect.boxes.geometry import centres
from sartorch.detect.boxes.oriented import of_clusters
from sartorch.detect.cfar.sidelobes import around, rays

GLOW_REACH = 32  #: pixels from a cluster's centre or from its pixels, beyond which nothing affects its glow


def main_lobe_widths(amplitude: Tensor, xy: Tensor) -> Tensor:
    """``[K]``: the standard deviation in pixels of the point spread function's power, around each of ``xy`` ``[K, 2]``.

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
    """The oriented box, without the glow, of each cluster of the pixels ``xy``. They lie in the upright ``boxes``."""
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
    """Which pixels lie on a flank, or as far under their cluster's ridge as sidelobes do. Its brightest never does."""
    count = len(sigmas)
    own = amplitude[xy[:, 1], xy[:, 0]]
    offsets = (1.8 * sigmas[labels, None, None] * rays(sigmas.new_ones(1), 8)[:, 0]).round().long()
    on_flank = around(amplitude, xy, offsets).nan_to_num(0.0).amax(1) > 1.5 * own
    on_ridge = (~on_flank).to(own.dtype)
    levels = clusters.total(on_ridge * own, labels, count) / clusters.total(on_ridge, labels, count).clamp_min(1)
    is_faint = (own < 0.3 * levels[labels]) & (sigmas[labels] > 0)
    return (on_flank | is_faint) & (own < clusters.highest(own, labels, count)[labels])
