"""Measure the brightness of detections, and flag the azimuth ambiguities (ghosts) among them."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sartorch.core.runtime.progress import track
from sartorch.core.runtime.threads import map_on_workers
from sartorch.detect import clusters
from sartorch.detect.boxes.geometry import centres
from sartorch.io.image import Image
from sartorch.io.scene import Scene

_GUARD = 4  # pixels around a box that are left to its glow
_RING = 12  # pixels of clutter around those
_GROUP_ROWS = 128  # windows that start within so many may be read together
_PIXELS_A_READ = 1 << 18  # take about as long as one more call to the reader
_MOST_AT_ONCE = 1 << 23  # pixels

_LEAST_DROP = 10 ** (15 / 20)  # from a source's peak amplitude to its ghost's: 15 dB, where 20 to 30 are usual
_ALONG_TOLERANCE = 0.03  # of the offset
_ACROSS_TOLERANCE = 0.01  # likewise; a ghost lies a little further in range
_LEAST_TOLERANCE = 3  # pixels

# Without a known offset, a pair gives itself away.
_MOST_TILT = math.radians(20)  # of the track from the image's vertical, as in polar orbits on a map
_MOST_IMBALANCE = 2.0  # between the two ghosts' amplitudes
_MOST_SOURCES = 500  # the brightest detections that are tried


def measure(
    scene: Scene, boxes: Tensor, bands: list[int], stated_offset: tuple[float, float] | None
) -> dict[str, list[Any]]:
    """Return the detections' column ``contrast_db`` and, if the scene has an offset or a resolution, ``ghost``.

    A ghost is a faint copy of a bright source, a few kilometres before or after it along the track. A source may be
    masked, as a town is. A detection is cleared only if the image shows both places where its source could lie.

    Args:
        scene: The open scene.
        boxes: The detections in it.
        bands: The position of the polarisation in which each was best.
        stated_offset: The metres from a source to its ghosts, and the track's degrees clockwise from the image's up, in
            place of what the product says.
    """
    sources = _source_windows(scene, boxes, stated_offset)
    windows = boxes if sources is None else torch.cat([boxes, sources])
    peaks, clutter = _brightness(scene, 3 * bands, windows, with_clutter=len(boxes))
    contrasts = (20 * (peaks.double() / clutter).log10()).tolist()[: len(boxes)]
    columns: dict[str, list[Any]] = {
        "contrast_db": [round(db, 1) if math.isfinite(db) else math.nan for db in contrasts]
    }
    if sources is not None:
        own, before, after = peaks.view(3, -1)
        is_ghost = torch.maximum(before, after) > _LEAST_DROP * own
        x, y = centres(sources).unbind(1)
        is_shown = (x >= 0) & (x < scene.shape[1]) & (y >= 0) & (y < scene.shape[0]) & (peaks[len(boxes) :] > 0)
        is_cleared = is_shown.view(2, -1).all(0)
    elif scene.resolution is not None:
        is_ghost, is_cleared = _in_pairs(boxes, peaks, scene.resolution)
    else:
        return columns
    return columns | {"ghost": np.where(is_ghost | is_cleared, is_ghost, np.array(None)).tolist()}


def _source_windows(scene: Scene, boxes: Tensor, stated_offset: tuple[float, float] | None) -> Tensor | None:
    """Return where the boxes' sources would lie, all those before and then all those after; None if it is not known."""
    if stated_offset and scene.resolution:
        (metres, degrees), (row_metres, column_metres) = stated_offset, scene.resolution
        angle = math.radians(degrees)
        shifts = boxes.new_tensor([[metres * math.sin(angle) / column_metres, -metres * math.cos(angle) / row_metres]])
    elif offset_at := scene.polarisations[0].source.ghost_offset:
        shifts = torch.from_numpy(np.stack(offset_at(*centres(boxes).double().numpy().T), 1)).float()
    else:
        return None
    tolerances = _LEAST_TOLERANCE + _ALONG_TOLERANCE * shifts.abs() + _ACROSS_TOLERANCE * shifts.abs().flip(1)
    widened = boxes + torch.cat([-tolerances, tolerances], 1)
    return torch.cat([widened + shifts.repeat(1, 2), widened - shifts.repeat(1, 2)])


def _brightness(scene: Scene, bands: Sequence[int], boxes: Tensor, with_clutter: int) -> tuple[Tensor, Tensor]:
    """Return each box's peak in its own polarisation, and the median of a ring around the first ``with_clutter``.

    Without data, a peak is 0 and a median is NaN. The boxes are read from the top down, which is quickest in a zip, and
    each polarisation on a thread of its own.
    """
    limits = scene.shape[::-1] * 2
    edges = torch.cat([boxes[:, :2].floor(), boxes[:, 2:].ceil()], 1).long().numpy().clip(0, limits)
    reaches = np.where(np.arange(len(edges)) < with_clutter, _GUARD + _RING, 0)
    windows = (edges + reaches[:, None] * [-1, -1, 1, 1]).clip(0, limits)
    inner = (edges - np.tile(windows[:, :2], 2)).tolist()
    peaks = np.zeros(len(edges), np.float32)
    clutter = np.full(len(edges), np.nan, np.float32)

    def measure_in(band: int) -> None:
        own = np.flatnonzero((np.asarray(bands[: len(edges)]) == band) & (edges[:, :2] < edges[:, 2:]).all(1))
        own = own[windows[own, 1].argsort()]
        for index, pixels in zip(own, _read_windows(scene.polarisations[band], windows[own]), strict=True):
            left, top, right, bottom = inner[index]
            peaks[index] = np.fmax.reduce(pixels[top:bottom, left:right], None, initial=0)
            is_ring = pixels > 0
            is_ring[max(0, top - _GUARD) : bottom + _GUARD, max(0, left - _GUARD) : right + _GUARD] = False
            if len(ring := pixels[is_ring]):
                clutter[index] = np.partition(ring, len(ring) // 2)[len(ring) // 2]

    map_on_workers(measure_in, track(range(len(scene.polarisations)), "Measuring"))
    return torch.from_numpy(peaks), torch.from_numpy(clutter)


def _read_windows(image: Image, windows: np.ndarray) -> Iterator[np.ndarray]:
    """Read windows ``[K, 4]`` whose tops rise. Those that lie close together are read as one."""
    for _, group in groupby(windows.tolist(), lambda window: window[1] // _GROUP_ROWS):
        members = np.array(list(group))
        left, top = members[:, :2].min(0).tolist()
        right, bottom = members[:, 2:].max(0).tolist()
        if (right - left) * (bottom - top) > min(_PIXELS_A_READ * len(members), _MOST_AT_ONCE):
            yield from (image[y0:y1, x0:x1].numpy() for x0, y0, x1, y1 in members.tolist())
            continue
        pixels = image.stored((slice(top, bottom), slice(left, right))).numpy()
        yield from (pixels[y0:y1, x0:x1].astype(np.float32) for x0, y0, x1, y1 in (members - [left, top] * 2).tolist())


def _in_pairs(boxes: Tensor, peaks: Tensor, resolution: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """Mark each of two faint and like detections that lie evenly on either side of a bright one, and then that one."""
    flags, are_sources = torch.zeros(2, len(boxes), dtype=torch.bool)
    if len(boxes) < 3:
        return flags, are_sources
    from scipy.spatial import KDTree

    middles = centres(boxes)
    metres_a_pixel = middles.new_tensor(resolution[::-1])
    nearest, farthest = 1_000, 25_000  # metres, as satellites have it
    for source in peaks.argsort(descending=True)[:_MOST_SOURCES].tolist():
        offsets = middles - middles[source]
        across, along = (offsets * metres_a_pixel).unbind(1)
        metres = along.abs()
        on_track = (across.abs() < math.tan(_MOST_TILT) * metres) & (metres > nearest) & (metres < farthest)
        faint = on_track & (_LEAST_DROP * peaks < peaks[source])
        before = clusters.positions(faint & (along < 0))
        after = clusters.positions(faint & (along > 0))
        if len(before) == 0 or len(after) == 0:
            continue
        trees = KDTree(-offsets[before].numpy()), KDTree(offsets[after].numpy())
        mirrored = trees[0].sparse_distance_matrix(trees[1], _LEAST_TOLERANCE, output_type="ndarray")
        pairs = torch.stack([before[mirrored["i"].tolist()], after[mirrored["j"].tolist()]])
        is_balanced = (peaks[pairs[0]] / peaks[pairs[1]]).log().abs() < math.log(_MOST_IMBALANCE)
        flags[pairs[:, is_balanced]] = True
        are_sources[source] = is_balanced.any()
    return flags, are_sources
