"""A training scene as the crops need it: its planes at each scale, its targets, and where the hard examples are."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect.boxes.instances import Instances
from sartorch.detect.dense.contrast import CONTRAST_REACH, block_levels, planes
from sartorch.detect.dense.gate import CELL, cell_statistics
from sartorch.detect.dense.store import Store, StoredImage
from sartorch.detect.tiling import ALIGNMENT, MaskedImage
from sartorch.detect.white import scene_white

_STRIP = 1 << 23  # pixels worked on at once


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
    shape = image.shape
    white = scene_white(image)
    images = {}
    statistics = {}
    for scale in range(scales.stop):
        if scale > 0:
            image = image.halved()
        if scale in scales:
            cells: list[Tensor] = []
            images[scale] = store.add(_strips(image, white, cells))
            statistics[scale] = store.add(cells)
    boxes = targets.boxes
    no_negatives = HardNegatives(boxes.new_zeros(0, 2), targets.classes.new_zeros(0), boxes.new_zeros(0))
    return StoredScene(shape, images, statistics, targets, boxes.new_ones(len(boxes)), no_negatives)


def _strips(scene: MaskedImage, white: Tensor, cells: list[Tensor]) -> Iterator[Tensor]:
    """The planes. The statistics of each strip's cells are added to ``cells``."""
    height, width = scene.shape
    step = max(CONTRAST_REACH, _STRIP // width // ALIGNMENT * ALIGNMENT)
    for top in range(0, height, step):
        read = range(max(0, top - CONTRAST_REACH), min(height, top + step + CONTRAST_REACH))
        amplitude = torch.cat(list(scene.strips(read, range(width)))).float()
        statistics = cell_statistics(amplitude, block_levels(amplitude, white), white).flatten(0, 1)
        cells.append(statistics[:, (top - read.start) // CELL :][:, : step // CELL].half())
        yield planes(amplitude, white)[:, top - read.start :][:, :step]
