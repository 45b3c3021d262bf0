"""Azimuth ambiguities: faint copies of a bright thing, a few kilometres before and after it along the track."""

import math

import numpy as np
import torch
from torch import Tensor

from sartorch.detect import clusters
from sartorch.detect.boxes.geometry import centres
from sartorch.errors import InputError
from sartorch.io.scene import Scene
from sartorch.io.source import GhostOffset

_LEAST_DROP = 10 ** (15 / 20)  # from a source's peak amplitude to its ghost's: 15 dB, where 20 to 30 are usual
_ALONG_DOUBT = 0.03  # of the offset
_ACROSS_DOUBT = 0.01  # likewise; a ghost lies a little further in range
_LEAST_DOUBT = 3  # pixels

# Without a known offset, a pair gives itself away.
_MOST_TILT = math.radians(20)  # of the track from the image's vertical, as in polar orbits on a map
_MOST_IMBALANCE = 2.0  # between the two ghosts' amplitudes
_MOST_SOURCES = 500  # the brightest detections that are tried


def stated_offset(scene: Scene, metres: float, degrees: float) -> GhostOffset:
    """So far, along a track that runs so many degrees clockwise from the image's up."""
    if scene.resolution is None:
        raise InputError(
            f"--ghost-offset is in metres, and {scene.name} does not give its pixels' size. Give --resolution."
        )
    row_metres, column_metres = scene.resolution
    right = metres * math.sin(math.radians(degrees)) / column_metres
    down = -metres * math.cos(math.radians(degrees)) / row_metres
    return lambda x, y: (np.full(len(x), right), np.full(len(x), down))


def source_windows(boxes: Tensor, offset: GhostOffset | None) -> Tensor:
    """Where each one's source would lie if it were a ghost: all those before, and then all those after. Or none."""
    if offset is None:
        return boxes[:0]
    x, y = centres(boxes).double().numpy().T
    shifts = torch.from_numpy(np.stack(offset(x, y), 1)).float()
    doubts = _LEAST_DOUBT + _ALONG_DOUBT * shifts.abs() + _ACROSS_DOUBT * shifts.abs().flip(1)
    widened = boxes + torch.cat([-doubts, doubts], 1)
    return torch.cat([widened + shifts.repeat(1, 2), widened - shifts.repeat(1, 2)])


def flag_ghosts(scene: Scene, boxes: Tensor, peaks: Tensor, offset: GhostOffset | None) -> list[bool] | None:
    """Which detections are probably ghosts. None if the scene gives nothing to tell by.

    ``peaks`` are those of the boxes, and then of their ``source_windows``. A source may be masked, as a town is.
    """
    if offset is not None:
        own, before, after = peaks.view(3, -1)
        return (torch.maximum(before, after) > _LEAST_DROP * own).tolist()
    if scene.resolution is None:
        return None
    return _in_pairs(boxes, peaks, scene.resolution).tolist() if len(boxes) >= 3 else [False] * len(boxes)


def _in_pairs(boxes: Tensor, peaks: Tensor, resolution: tuple[float, float]) -> Tensor:
    """Whether each is one of two faint and like detections that lie evenly on either side of a bright one."""
    from scipy.spatial import KDTree

    middles = centres(boxes)
    metres_a_pixel = middles.new_tensor(resolution[::-1])
    nearest, farthest = 1_000, 25_000  # metres, as satellites have it
    flags = torch.zeros(len(boxes), dtype=torch.bool)
    for source in peaks.argsort(descending=True)[:_MOST_SOURCES].tolist():
        offsets = middles - middles[source]
        across, along = (offsets * metres_a_pixel).unbind(1)
        on_track = (
            (across.abs() < math.tan(_MOST_TILT) * along.abs()) & (along.abs() > nearest) & (along.abs() < farthest)
        )
        faint = on_track & (_LEAST_DROP * peaks < peaks[source])
        before = clusters.positions(faint & (along < 0))
        after = clusters.positions(faint & (along > 0))
        if len(before) == 0 or len(after) == 0:
            continue
        trees = KDTree(-offsets[before].numpy()), KDTree(offsets[after].numpy())
        mirrored = trees[0].sparse_distance_matrix(trees[1], _LEAST_DOUBT, output_type="ndarray")
        pairs = torch.stack([before[mirrored["i"].tolist()], after[mirrored["j"].tolist()]])
        is_balanced = (peaks[pairs[0]] / peaks[pairs[1]]).log().abs() < math.log(_MOST_IMBALANCE)
        flags[pairs[:, is_balanced]] = True
    return flags
