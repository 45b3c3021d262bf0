"""Keeping one candidate of several that show the same target."""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect import clusters
from sartorch.detect.boxes import instances as candidates
from sartorch.detect.boxes.instances import Candidates


class _Zones(NamedTuple):
    """Turned rectangles. A candidate whose centre lies in another's zone shows the same target."""

    x: Tensor
    y: Tensor
    cos: Tensor
    sin: Tensor
    half_lengths: Tensor
    half_widths: Tensor


def drop_covered(found: Candidates) -> Candidates:
    """Go through candidates in order of falling score, and keep each that no kept one covers.

    Two cover one another when either has its centre within the other's outline, or just outside it.
    """
    if len(found.boxes) == 0:
        return found
    zones = _zones(found)
    # Each is compared only with those in a band of rows around it, which holds any zone at any heading.
    reach = float((zones.half_lengths + zones.half_widths).max())
    ordered, order = zones.y.sort()
    firsts: list[int] = torch.searchsorted(ordered, zones.y - reach).tolist()
    lasts: list[int] = torch.searchsorted(ordered, zones.y + reach).tolist()
    covered = torch.zeros_like(zones.y, dtype=torch.bool)
    kept = torch.zeros_like(covered)
    for index in range(len(kept)):
        if not bool(covered[index]):
            near = order[firsts[index] : lasts[index]]
            covered[near] = covered[near] | _covers(zones, index, near)
            kept[index] = True
    return candidates.select(found, kept.to(found.boxes.device))


def _zones(found: Candidates) -> _Zones:
    """The outlines, enlarged. They are on the CPU, since a loop that reads values would wait for a GPU each time."""
    growth = 1.3  # this and the next were chosen on training scenes
    margin = 2  # pixels
    centres = clusters.centres(found.boxes.cpu())
    headings = found.outlines.headings.cpu()
    return _Zones(
        x=centres[:, 0].contiguous(),
        y=centres[:, 1].contiguous(),
        cos=headings.cos(),
        sin=headings.sin(),
        half_lengths=growth * found.outlines.half_lengths.cpu() + margin,
        half_widths=growth * found.outlines.half_widths.cpu() + margin,
    )


def _covers(zones: _Zones, index: int, others: Tensor) -> Tensor:
    """For each of ``others``: whether it or the candidate ``index`` has its centre in the other's zone."""
    one = others.new_full([1], index)
    right = zones.x[others] - zones.x[index]
    down = zones.y[others] - zones.y[index]
    return _holds(zones, one, right, down) | _holds(zones, others, right, down)


def _holds(zones: _Zones, which: Tensor, right: Tensor, down: Tensor) -> Tensor:
    """Whether the zones ``which`` hold the points that lie so far from their centres, either way."""
    cos = zones.cos.index_select(0, which)
    sin = zones.sin.index_select(0, which)
    along = right * cos + down * sin
    athwart = down * cos - right * sin
    within_length = along.abs() < zones.half_lengths.index_select(0, which)
    within_width = athwart.abs() < zones.half_widths.index_select(0, which)
    return within_length & within_width
