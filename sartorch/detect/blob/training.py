"""The multiscale detector's training examples, and the weights and the threshold that held-out scenes give it.

The shares and limits were chosen on training scenes, except where a comment gives another reason.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.core.runtime.devices import generator
from sartorch.detect import clusters
from sartorch.detect.blob.blobs import Blobs, join_blobs
from sartorch.detect.boxes.geometry import areas, centred_in, iou
from sartorch.detect.boxes.instances import Instances, concatenate
from sartorch.detect.boxes.nms import oriented_nms
from sartorch.detect.evaluation import choose_threshold
from sartorch.detect.tiling import Tile
from sartorch.preprocess.filters import gaussian_blur

# A blob's role is one of these, or the number of the target that it shows.
CLUTTER = -1
UNSURE = -2

# A blob's quality is its IoU with a box, over the best that any blob has with that box, held within this range.
_BEST_IOU_RANGE = (0.05, 0.7)
_TARGET_QUALITY = 0.65  # from here up, the blob shows the target
_UNSURE_QUALITY = 0.3  # and below this it is clutter
_CLUTTER_PER_TARGET = 20  # blobs that pass the coarse step in any case, for each that shows a target


class BlobScene:
    """One training image: its boxes, its blobs, and its tiles in half precision, to cut chips from later."""

    def __init__(self, targets: Instances) -> None:
        self.targets = targets
        self.bright_parts = targets.boxes.clone()
        self._tiles: list[Tile] = []  # their pixels are on the CPU, in units of their level
        self._blobs: list[Blobs] = []  # of each tile, in its pixels

    @property
    def blobs(self) -> Blobs:
        """All blobs, in the scene's pixels."""
        blobs = join_blobs(self._blobs)
        blobs.found = concatenate(
            [tile.to_scene(own.found) for tile, own in zip(self._tiles, self._blobs, strict=True)]
        )
        return blobs

    @property
    def blob_count(self) -> int:
        """How many blobs there are."""
        return sum(len(own.found) for own in self._blobs)

    def add(self, tile: Tile, blobs: Blobs) -> None:
        """Keep a tile, and of the blobs that were found in it those that it owns."""
        self._blobs.append(blobs[tile.owns(tile.to_scene(blobs.found))])
        level = tile.level.float().clamp_min(1e-20)  # the scene may be black
        pixels = (tile.pixels / level).clamp_max(6e4).half().cpu()  # float16 ends at 65504
        self._tiles.append(tile._replace(pixels=pixels, level=level))
        own = tile.owns(self.targets)
        if tile.scale == 0 and bool(own.any()):
            parts = [_bright_part(tile.pixels, box) for box in tile.from_scene(self.targets[own]).boxes]
            self.bright_parts[own] = tile.to_scene(Instances(torch.stack(parts))).boxes

    def by_tile(self, wanted: Tensor) -> Iterator[tuple[Tensor, Blobs]]:
        """Yield each tile's pixels with its ``wanted`` blobs."""
        masks = wanted.split([len(own.found) for own in self._blobs])
        for tile, blobs, mask in zip(self._tiles, self._blobs, masks, strict=True):
            if bool(mask.any()):
                yield tile.pixels.to(tile.level.device).float() * tile.level, blobs[mask]


def shows_target(roles: Tensor) -> Tensor:
    """Return which of these roles are a target's number."""
    return roles >= 0


def assign_roles(scenes: list[BlobScene]) -> list[Tensor]:
    """Label each scene's blobs with the number of the target that they fit well, ``CLUTTER`` or ``UNSURE``.

    A blob in a box that fits it much worse than another does (a part, or two targets as one) is clutter. Where
    boxes are drawn loosely, as around a whole chip, their bright parts stand in for them.
    """
    bright_shares = torch.cat([areas(scene.bright_parts) / areas(scene.targets.boxes) for scene in scenes])
    loose = bool(bright_shares.median() < 0.2)
    roles = []
    first_target = 0
    for scene in scenes:
        roles.append(_roles(scene, loose, first_target))
        first_target += len(scene.targets)
    return roles


def passing_threshold(scores: Tensor, roles: Tensor, recall: float) -> Tensor:
    """Return a coarse threshold that some blob passes for the share ``recall`` of the targets, or a lower one.

    It passes some clutter in any case: the fine step has to learn from it, and is the better judge.
    """
    shown = shows_target(roles)
    best_of_target = scores.new_full((int(roles.max()) + 1,), -torch.inf)
    best_of_target = best_of_target.scatter_reduce(0, roles[shown], scores[shown], "amax")
    passes_targets = best_of_target[best_of_target.isfinite()].quantile(1 - recall)
    clutter = scores[roles == CLUTTER].sort(descending=True).values
    passes_clutter = clutter[min(len(clutter) - 1, _CLUTTER_PER_TARGET * int(shown.sum()))]
    return torch.minimum(passes_targets, passes_clutter)


def sample_examples(scores: Tensor, roles: Tensor, threshold: Tensor, most: int, seed: int) -> Tensor:
    """Choose the blobs to train on: the targets, and a draw of the passing clutter that favours high scores."""
    clutter = clusters.positions((roles == CLUTTER) & (scores >= threshold))
    ranks = scores[clutter].argsort(descending=True).argsort()
    mean_waits = ranks + most / 10  # about the best tenth of its size are treated alike
    # The first to end of exponential waits are a draw without replacement, weighted by one over their means.
    uniform = torch.rand(len(clutter), generator=generator(seed), device="cpu").to(scores).clamp_min(1e-9)
    waits = -uniform.log() * mean_waits
    chosen = shows_target(roles)
    chosen[clutter[waits.argsort()[:most]]] = True
    return chosen


def _roles(scene: BlobScene, loose: bool, first_target: int) -> Tensor:
    """Return the roles of one scene's blobs. Its targets are numbered from ``first_target``."""
    boxes = scene.blobs.found.boxes
    roles = torch.full((len(boxes),), CLUTTER, device=boxes.device)
    if len(scene.targets) == 0 or len(boxes) == 0:
        return roles
    truth = scene.targets.boxes
    ious = iou(boxes[:, None], scene.bright_parts if loose else truth) * centred_in(boxes, truth)
    best_ious = ious.amax(0).clamp(*_BEST_IOU_RANGE)
    quality, target = (ious / best_ious).max(1)
    roles = torch.where(quality >= _UNSURE_QUALITY, UNSURE, roles)
    return torch.where(quality >= _TARGET_QUALITY, first_target + target, roles)


def _bright_part(image: Tensor, box: Tensor) -> Tensor:
    """Return the box around the pixels of ``box`` that, when blurred, are nearer its maximum than its median."""
    left, top, right, bottom = box.round().long().clamp_min(0).tolist()
    patch = image[top:bottom, left:right].nan_to_num(0)
    if patch.numel() == 0:
        return box
    patch = gaussian_blur(patch, sigma=2.0)
    halfway = (patch.median() + patch.max()) / 2
    rows, columns = (patch >= halfway).nonzero().T
    return torch.stack([left + columns.min(), top + rows.min(), left + columns.max() + 1, top + rows.max() + 1]).float()


class HeldOut(NamedTuple):
    """A scene that the classifiers did not learn from."""

    candidates: Instances  #: the blobs that passed the coarse step
    margins: Tensor  #: of those, ``[K, 2]``
    targets: Instances


def weigh(scenes: list[HeldOut], units: Tensor) -> tuple[Tensor, Tensor]:
    """Return the two margins' weights and the threshold with the best F1. Without candidates, they count alike.

    ``units`` are the two factors that bring a typical training target's margins to 1.
    """
    best = units / 2, units.new_tensor(0.3)  # chosen on training scenes
    best_f1 = 0.0
    for share in (0.75, 0.5, 0.25, 0.0):  # of the second margin; a tie goes to the earlier
        weights = units * units.new_tensor([1 - share, share])
        f1, threshold = choose_threshold([(_detections(scene, weights), scene.targets) for scene in scenes])
        if f1 > best_f1:
            best_f1 = f1
            best = weights, threshold.to(weights.device)
    return best


def _detections(scene: HeldOut, weights: Tensor) -> Instances:
    """Return what the detector would find with these weights and no threshold."""
    scores = scene.margins @ weights
    best = scores.argsort(descending=True)[: 20 + 10 * len(scene.targets)]  # a bound on time
    return oriented_nms(scene.candidates.replace(scores=scores)[best])
