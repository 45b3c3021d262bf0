"""A training scene as the crops need it: its planes at each scale, its targets, and where the hard examples are."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect.boxes.oriented import Outlines
from sartorch.detect.dense.contrast import CONTRAST_REACH, planes
from sartorch.detect.dense.pictures import scene_white
from sartorch.detect.dense.store import Store, StoredImage
from sartorch.detect.tiling import ALIGNMENT, MaskedScene

_STRIP = 1 << 23  # pixels worked on at once


class Targets(NamedTuple):
    """``K`` labelled targets, in the pixels of a scene or of a crop."""

    boxes: Tensor  #: ``[K, 4]``
    classes: Tensor  #: ``[K]``
    outlines: Outlines  #: NaN where the labels give none


class Lures(NamedTuple):
    """``L`` places where the network has seen a target, and there is none."""

    centres: Tensor  #: ``[L, 2]``: x and y in the scene
    scales: Tensor  #: ``[L]``: at which it did
    weights: Tensor  #: ``[L]``: how often each is drawn, in proportion


class TrainingScene(NamedTuple):
    """One scene, whose pixels are in a store."""

    shape: tuple[int, ...]
    images: dict[int, StoredImage]  #: by how often the scene was halved
    targets: Targets
    weights: Tensor  #: ``[K]``: how often each target is drawn, in proportion
    lures: Lures


def prepare(scene: MaskedScene, targets: Targets, scales: range, store: Store) -> TrainingScene:
    """Put the scene's planes at these scales into the store. No target is harder than another yet."""
    shape = scene.shape
    white = scene_white(scene)
    images = {}
    for scale in range(scales.stop):
        if scale > 0:
            scene = scene.halved()
        if scale in scales:
            images[scale] = store.add(_strips(scene, white))
    boxes = targets.boxes
    no_lures = Lures(boxes.new_zeros(0, 2), targets.classes.new_zeros(0), boxes.new_zeros(0))
    return TrainingScene(shape, images, targets, boxes.new_ones(len(boxes)), no_lures)


def _strips(scene: MaskedScene, white: Tensor) -> Iterator[Tensor]:
    height, width = scene.shape
    step = max(CONTRAST_REACH, _STRIP // width // ALIGNMENT * ALIGNMENT)
    for top in range(0, height, step):
        read = range(max(0, top - CONTRAST_REACH), min(height, top + step + CONTRAST_REACH))
        amplitude = torch.cat(list(scene.strips(read, range(width)))).float()
        yield planes(amplitude, white)[:, top - read.start :][:, :step]
