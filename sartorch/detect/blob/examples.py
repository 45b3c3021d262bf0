"""Turning labelled boxes into training examples for the multiscale detector.

The shares and limits were chosen on training scenes, except where a comment gives another reason.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.core.runtime.devices import generator
from sartorch.detect import clusters
from sartorch.detect.blob.blobs import Blobs, join_blobs, select_blobs
from sartorch.detect.metrics.matching import inside
from sartorch.detect.tiling import Tile
from sartorch.preprocess.smooth import gaussian_blur

# A blob's role is one of these, or the number of the target that it shows.
CLUTTER = -1
UNSURE = -2

_LEAST_LEVEL = 1e-20  # a guard against division by zero, for a black scene
_MOST_IN_HALF = 6e4  # float16 ends at 65504
_BRIGHT_PART_BLUR = 2.0  # pixels
_LOOSE_SHARE = 0.2  # boxes are loose if the bright part of the median one fills less of it than this
# A blob's quality is its overlap with a box, over the best that any blob has with that box, held within this range.
_BEST_OVERLAP_RANGE = (0.05, 0.7)
_TARGET_QUALITY = 0.65  # from here up, the blob shows the target
_UNSURE_QUALITY = 0.3  # and below this it is clutter
_CLUTTER_PER_TARGET = 20  # blobs that pass the coarse step in any case, for each that shows a target
_EVEN_RANKS = 10  # the draw treats about the most promising tenth of its size alike
_LEAST_DRAW = 1e-9  # a guard against the logarithm of zero


class _StoredTile(NamedTuple):
    tile: Tile  # its pixels are on the CPU, in half precision and in units of ``level``
    level: Tensor
    blobs: Blobs  # in the scene's coordinates


class Seen:
    """One training scene: its boxes, its blobs, and its tiles in half precision, to cut chips from later."""

    def __init__(self, boxes: Tensor) -> None:
        self.boxes = boxes
        self.bright_parts = boxes.clone()
        self._tiles: list[_StoredTile] = []

    @property
    def blobs(self) -> Blobs:
        """All blobs, in the scene's coordinates."""
        return join_blobs([stored.blobs for stored in self._tiles])

    @property
    def blob_count(self) -> int:
        """How many blobs there are."""
        return sum(len(stored.blobs.boxes) for stored in self._tiles)

    def add(self, tile: Tile, level: Tensor, blobs: Blobs) -> None:
        """Keep a tile, and of the blobs that were found in it those that it owns. ``level`` is the scene's mean."""
        blobs = blobs._replace(boxes=tile.to_scene(blobs.boxes))
        blobs = select_blobs(blobs, tile.owns(blobs.boxes))
        level = level.float().clamp_min(_LEAST_LEVEL)
        pixels = (tile.pixels / level).clamp_max(_MOST_IN_HALF).half().cpu()
        self._tiles.append(_StoredTile(tile._replace(pixels=pixels), level, blobs))
        if tile.scale == 0:
            for index in clusters.positions(tile.owns(self.boxes)).tolist():
                part = _bright_part(tile.pixels, tile.from_scene(self.boxes[index]))
                self.bright_parts[index] = tile.to_scene(part)

    def by_tile(self, wanted: Tensor) -> Iterator[tuple[Tensor, Blobs, int]]:
        """Each tile's pixels with its ``wanted`` blobs, counted from its corner, and its scale."""
        masks = wanted.split([len(stored.blobs.boxes) for stored in self._tiles])
        for (tile, level, blobs), mask in zip(self._tiles, masks, strict=True):
            own = select_blobs(blobs, mask)
            if len(own.boxes):
                pixels = tile.pixels.to(level.device).float() * level
                yield pixels, own._replace(boxes=tile.from_scene(own.boxes)), tile.scale


def shows_target(roles: Tensor) -> Tensor:
    """Which of these roles are a target's number."""
    return roles >= 0


def assign_roles(scenes: list[Seen]) -> list[Tensor]:
    """For each scene's blobs: the number of the target that it outlines well, ``CLUTTER`` or ``UNSURE``.

    A blob in a box that outlines it much worse than another does (a part, or two targets as one) is clutter. Where
    boxes are drawn loosely, as around a whole chip, their bright parts stand in for them.
    """
    bright_shares = torch.cat([_areas(scene.bright_parts) / _areas(scene.boxes) for scene in scenes])
    loose = bool(bright_shares.median() < _LOOSE_SHARE)
    roles = []
    first_target = 0
    for scene in scenes:
        roles.append(_roles(scene, loose, first_target))
        first_target += len(scene.boxes)
    return roles


def passing_threshold(promise: Tensor, roles: Tensor, recall: float) -> Tensor:
    """The coarse score that some blob of the share ``recall`` of the targets reaches, and a little less.

    It passes some clutter in any case: the fine step has to learn from it, and is the better judge.
    """
    shown = shows_target(roles)
    best_of_target = promise.new_full((int(roles.max()) + 1,), -torch.inf)
    best_of_target = best_of_target.scatter_reduce(0, roles[shown], promise[shown], "amax")
    passes_targets = best_of_target[best_of_target.isfinite()].quantile(1 - recall)
    clutter = promise[roles == CLUTTER].sort(descending=True).values
    passes_clutter = clutter[min(len(clutter) - 1, _CLUTTER_PER_TARGET * int(shown.sum()))]
    return torch.minimum(passes_targets, passes_clutter)


def choose(promise: Tensor, roles: Tensor, threshold: Tensor, most: int, seed: int) -> Tensor:
    """Which blobs to train on: the targets, and of the clutter that passes, a draw that favours the promising."""
    clutter = clusters.positions((roles == CLUTTER) & (promise >= threshold))
    ranks = promise[clutter].argsort(descending=True).argsort()
    mean_waits = ranks + most / _EVEN_RANKS
    # The first to end of exponential waits are a draw without replacement, weighted by one over their means.
    uniform = torch.rand(len(clutter), generator=generator(seed), device="cpu").to(promise).clamp_min(_LEAST_DRAW)
    waits = -uniform.log() * mean_waits
    chosen = shows_target(roles)
    chosen[clutter[waits.argsort()[:most]]] = True
    return chosen


def _areas(boxes: Tensor) -> Tensor:
    return clusters.sides(boxes).prod(1)


def _roles(scene: Seen, loose: bool, first_target: int) -> Tensor:
    """The roles of one scene's blobs. Its targets are numbered from ``first_target``."""
    from torchvision.ops import box_iou

    boxes = scene.blobs.boxes
    roles = torch.full((len(boxes),), CLUTTER, device=boxes.device)
    if len(scene.boxes) == 0 or len(boxes) == 0:
        return roles
    overlap = box_iou(boxes, scene.bright_parts if loose else scene.boxes) * inside(boxes, scene.boxes)
    best_overlap = overlap.amax(0).clamp(*_BEST_OVERLAP_RANGE)
    quality, target = (overlap / best_overlap).max(1)
    roles = torch.where(quality >= _UNSURE_QUALITY, UNSURE, roles)
    return torch.where(quality >= _TARGET_QUALITY, first_target + target, roles)


def _bright_part(image: Tensor, box: Tensor) -> Tensor:
    """The box around those pixels of ``box`` that, when blurred, are nearer its highest value than its median."""
    left, top, right, bottom = box.round().long().clamp_min(0).tolist()
    patch = image[top:bottom, left:right].nan_to_num(0)
    if patch.numel() == 0:
        return box
    patch = gaussian_blur(patch, _BRIGHT_PART_BLUR)
    halfway = (patch.median() + patch.max()) / 2
    rows, columns = (patch >= halfway).nonzero().T
    return torch.stack([left + columns.min(), top + rows.min(), left + columns.max() + 1, top + rows.max() + 1]).float()
