"""Training scenes: stored on disk so that any window is read at once, and mined for hard examples.

Those are the targets that a briefly trained network misses, and its false alarms. The limits and powers are empirical.
"""

import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sartorch.core.runtime.progress import track
from sartorch.detect.boxes.geometry import centres, iou
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.dense.encoding import CELL, CONTRAST_REACH, block_levels, cell_statistics, planes
from sartorch.detect.levels import scene_white_level
from sartorch.detect.tiling import ALIGNMENT, MaskedImage, Tile
from sartorch.errors import InputError

_TYPE = np.dtype(np.float16)

_STRIP = 1 << 23  # pixels worked on at once


@dataclass(frozen=True)
class StoredImage:
    """Planes of one size in a store's file. It holds no open file, so it can go to another process."""

    path: Path
    offset: int
    shape: tuple[int, int]
    planes: int
    checksum: int

    def read(self, rows: slice, columns: slice) -> Tensor:
        """Read a window as ``[planes, H, W]``. The file is mapped anew, so that read pages do not pile up."""
        height, width = self.shape
        pixels = np.memmap(self.path, _TYPE, "r", self.offset, (height, self.planes, width))
        return torch.from_numpy(np.array(pixels[rows, :, columns])).float().transpose(0, 1)


class Store:
    """One file of images, in half precision."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "scenes"
        self.size = 0

    def add(self, strips: Iterable[Tensor]) -> StoredImage:
        """Write the image that ``strips`` ``[planes, rows, W]`` give from top to bottom."""
        offset = self.size
        checksum = 0
        height = 0
        for strip in strips:
            planes, rows, width = strip.shape
            content = strip.half().transpose(0, 1).cpu().numpy().tobytes()
            try:
                with self.path.open("ab") as file:
                    self.size += file.write(content)
            except OSError as error:
                raise InputError(
                    f"Cannot keep the training scenes in {self.path.parent} ({error.strerror}). They take about 5 "
                    "bytes a pixel: set TMPDIR to a folder with room."
                ) from error
            checksum = zlib.crc32(content, checksum)
            height += rows
        return StoredImage(self.path, offset, (height, width), planes, checksum)


class HardNegatives(NamedTuple):
    """``L`` places where the network has seen a target, and there is none."""

    centres: Tensor  #: ``[L, 2]``: x and y in the scene
    scales: Tensor  #: ``[L]``: at which it did
    weights: Tensor  #: ``[L]``: how often each is drawn, in proportion


class StoredScene(NamedTuple):
    """One scene, whose pixels are in a store."""

    shape: tuple[int, ...]
    images: dict[int, StoredImage]  #: by how often the scene was halved
    statistics: dict[int, StoredImage]  #: likewise: what a gate sees
    targets: Instances
    weights: Tensor  #: ``[K]``: how often each target is drawn, in proportion
    negatives: HardNegatives


def prepare(image: MaskedImage, targets: Instances, scales: range, store: Store) -> StoredScene:
    """Put the scene's planes at these scales into the store. No target is harder than another yet."""
    white_level = scene_white_level(image)
    images, statistics = {}, {}
    for scale in scales:
        cells: list[Tensor] = []
        images[scale] = store.add(_strips(image, scale, white_level, cells))
        statistics[scale] = store.add(cells)
    boxes = targets.boxes
    no_negatives = HardNegatives(boxes.new_zeros(0, 2), targets.classes.new_zeros(0), boxes.new_zeros(0))
    return StoredScene(image.shape, images, statistics, targets, boxes.new_ones(len(boxes)), no_negatives)


def _strips(scene: MaskedImage, scale: int, white_level: Tensor, cells: list[Tensor]) -> Iterator[Tensor]:
    """Yield the planes at one scale strip by strip, and add each strip's statistics for the gate to ``cells``."""
    width = math.ceil(scene.shape[1] / 2**scale)
    step = max(CONTRAST_REACH, _STRIP // width // ALIGNMENT * ALIGNMENT)
    for tile in scene.tiles(step, CONTRAST_REACH, white_level, range(scale, scale + 1), math.ceil(width / step)):
        above = (tile.core[1] - tile.top) >> scale
        statistics = cell_statistics(tile.pixels, block_levels(tile.pixels, white_level), white_level).flatten(0, 1)
        cells.append(statistics[:, above // CELL :][:, : step // CELL].half())
        yield planes(tile.pixels, white_level)[:, above:][:, :step]


Proposals = Callable[[StoredScene, int], Iterator[Instances]]  #: the candidates in a scene at a scale, piece by piece


def mine(scenes: list[StoredScene], proposals: Proposals) -> tuple[list[StoredScene], Tensor]:
    """Return the scenes with their targets' weights and hard negatives, and the labels' shift ``[4]``, taken off.

    Labelling tools count pixels from 0 or 1, from a corner or a centre, so boxes often lie half a pixel off. Mirrored
    crops would turn that into noise. It shows here as a steady gap between the labels and the network's boxes.
    """
    mined = []
    gaps = []
    for scene in track(scenes, "Looking for hard examples"):
        pieces = [_mine_scale(scene, scale, proposals) for scale in scene.images]
        qualities, negatives, gaps_by_scale = zip(*pieces, strict=True)
        difficulty = 1 - torch.stack(qualities).amax(0)
        crowding = max(1, len(difficulty)) ** 0.25  # targets in a crowd are in each other's crops as well
        weights = (0.04 + difficulty**3) / crowding
        mined.append(scene._replace(weights=weights, negatives=_joined(negatives)))
        gaps.append(gaps_by_scale[0])
    shift = _steady_part(torch.cat(gaps)).repeat(2)
    return [scene._replace(targets=scene.targets.replace(scene.targets.boxes - shift)) for scene in mined], shift


def stored_tiles(scene: StoredScene, scale: int, halo: int, size: int = 1024) -> Iterator[Tile]:
    """Yield tiles whose pixels are the stored planes."""
    image = scene.images[scale]
    height, width = image.shape
    pixel = 2**scale
    for top, left in product(range(0, height, size), range(0, width, size)):
        rows, columns = (slice(max(0, start - halo), start + size + halo) for start in (top, left))
        core = [pixel * edge for edge in (left, top, left + size, top + size)]
        planes = image.read(rows, columns)
        yield Tile(planes, scale, planes.new_zeros(()), 0.0, pixel * columns.start, pixel * rows.start, core)


def _mine_scale(scene: StoredScene, scale: int, proposals: Proposals) -> tuple[Tensor, HardNegatives, Tensor]:
    """Return how well each target is found, the false alarms, and the gaps from good boxes to their labels."""
    truth = scene.targets.boxes
    quality = truth.new_zeros(len(truth))
    negatives = []
    gaps = []
    for found in proposals(scene, scale):
        ious = pad(iou(found.boxes[:, None], truth), [0, 1, 0, 1])  # so that neither side is empty
        quality = torch.maximum(quality, (ious[:, :-1] * pad(found.scores, [0, 1])[:, None]).amax(0))
        best_iou, label = ious[:-1].max(1)
        false = found[best_iou < 0.3]
        negatives.append(HardNegatives(centres(false.boxes), torch.full_like(false.classes, scale), false.scores**2))
        matched = best_iou > 0.6
        gaps.append(centres(truth[label[matched]]) - centres(found.boxes[matched]))
    return quality, _joined(negatives), torch.cat(gaps)


def _joined(parts: Sequence[HardNegatives]) -> HardNegatives:
    return HardNegatives(*map(torch.cat, zip(*parts, strict=True)))


def _steady_part(gaps: Tensor) -> Tensor:
    """Return the median ``[2]`` of ``gaps`` ``[K, 2]``, up to a pixel, shrunk where they are few: by half for 50."""
    if len(gaps) == 0:
        return gaps.new_zeros(2)
    trust = len(gaps) / (len(gaps) + 50)
    return trust * gaps.median(0).values.clamp(-1, 1)
