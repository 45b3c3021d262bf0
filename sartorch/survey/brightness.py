"""How bright each detection is: its peak, and the clutter around it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sartorch.core.runtime.progress import track
from sartorch.io.scene import Scene

_GUARD = 4  # pixels around a box that are left to its glow
_RING = 12  # pixels of clutter around those


class Brightness(NamedTuple):
    """Amplitudes, for each of ``K`` boxes."""

    peaks: Tensor  #: 0 where the box has no data
    clutter: Tensor  #: the median of a ring around it; NaN where that has no data, or was not asked for

    def contrast_db(self) -> list[float | None]:
        """The peak over the clutter."""
        decibels = 20 * (self.peaks.double() / self.clutter).log10()
        return [round(value, 1) if np.isfinite(value) else None for value in decibels.tolist()]


def measure_brightness(scene: Scene, bands: Sequence[int], boxes: Tensor, with_clutter: int) -> Brightness:
    """Of each box in its own polarisation, with the clutter of the first so many.

    They are read from the top down, as zips want.
    """
    edges = torch.cat([boxes[:, :2].floor(), boxes[:, 2:].ceil()], 1).clamp_min(0).long().tolist()
    height, width = scene.shape
    peaks = np.zeros(len(edges), np.float32)
    clutter = np.full(len(edges), np.nan, np.float32)
    for index in track(sorted(range(len(edges)), key=lambda each: (bands[each], edges[each][1])), "Measuring"):
        left, top, right, bottom = edges[index]
        if top >= min(bottom, height) or left >= min(right, width):
            continue
        reach = _GUARD + _RING if index < with_clutter else 0
        above, before = min(reach, top), min(reach, left)
        pixels = scene.polarisations[bands[index]][top - above : bottom + reach, left - before : right + reach].numpy()
        below, after = above + bottom - top, before + right - left
        peaks[index] = np.fmax.reduce(pixels[above:below, before:after], None, initial=0)
        is_ring = pixels > 0
        is_ring[max(0, above - _GUARD) : below + _GUARD, max(0, before - _GUARD) : after + _GUARD] = False
        if len(ring := pixels[is_ring]):
            clutter[index] = np.partition(ring, len(ring) // 2)[len(ring) // 2]
    return Brightness(torch.from_numpy(peaks), torch.from_numpy(clutter))
