"""What the blob detectors share: each scale's blobs, their roles in training, and the coarse step that drops most.

The shares and limits were chosen on training scenes, except where a comment gives another reason.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from sartorch.classify import LDA
from sartorch.classify.scores import margins
from sartorch.core import numerics
from sartorch.core.checks import check_float, check_int
from sartorch.core.runtime.memory import batch_factor
from sartorch.detect import clusters
from sartorch.detect.blob.blobs import LONGEST_SIDE, REACH, Blobs, blob_chips, find_blobs, join_blobs
from sartorch.detect.boxes import instances
from sartorch.detect.boxes.geometry import areas, centred_in, iou, sides
from sartorch.detect.boxes.instances import Instances, concatenate
from sartorch.detect.boxes.nms import oriented_nms
from sartorch.detect.detector import Detector
from sartorch.detect.tiling import Tile, Tiling
from sartorch.detect.training_set import Example
from sartorch.preprocess.filters import gaussian_blur

# A blob's role is one of these, or the number of the target that it shows.
CLUTTER = -1
UNSURE = -2

# A blob's quality is its IoU with a box, over the best that any blob has with that box, held within this range.
_BEST_IOU_RANGE = (0.05, 0.7)
_TARGET_QUALITY = 0.65  # from here up, the blob shows the target
_UNSURE_QUALITY = 0.3  # and below this it is clutter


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


class BlobDetector(Detector):
    """Base of the detectors that score the chips of blobs. A subclass writes ``_scores`` and ``learn``."""

    stage_names = ["prescreening", "coarse", "fine"]

    scales: Tensor  # how many
    feature_range: Tensor  # [2, features]: the least and the most that each counts as
    coarse_threshold: Tensor  # the least score that passes the coarse step

    def __init__(self, chip_size: int, heights: Sequence[float], contrast: float) -> None:
        super().__init__()
        self.chip_size = check_int("chip_size", chip_size, 8, most=512)
        self.heights = [check_float("heights", height, 0, 1) for height in heights]
        self.contrast = check_float("contrast", contrast, 1, ends="[)")
        self._halo = REACH
        self.coarse = LDA(shrinkage=1e-5)
        self._declare("feature_range", "scales", "coarse_threshold")

    def tiling(self) -> Tiling:
        return Tiling(self._halo, last_scale=int(self.scales) - 1)

    def propose_in_stages(self, tile: Tile) -> list[Instances]:
        blobs = self._blobs(tile)
        passed = clusters.positions(self._coarse_scores(blobs) >= self.coarse_threshold)
        scores = torch.full_like(blobs.found.scores, instances.UNSCORED)
        precise = tile.pixels.double()  # once, and not for each batch of chips
        at_once = 1024 * batch_factor(precise.device)  # a bound on memory
        for start in range(0, len(passed), at_once):
            part = passed[start : start + at_once]
            batch = blobs[part]
            chips = blob_chips(precise, batch, self.chip_size)
            scores[part] = self._scores(batch, chips).to(scores.dtype)
        every = blobs.found.replace(scores=scores)
        return [every, every[passed]]

    def postprocess(self, candidates: Instances, threshold: float | None) -> Instances:
        return oriented_nms(candidates.at_least(numerics.TINY if threshold is None else threshold))

    def _blobs(self, tile: Tile) -> Blobs:
        floor = 0.1 * tile.level.float().clamp_min(1e-20)  # the scene may be black
        return find_blobs(tile.pixels, floor, self.heights, self.contrast, tile.scale)

    def _features(self, blobs: Blobs) -> Tensor:
        """Clamp the features to the training range, so that a brighter or larger target counts as the extreme."""
        return blobs.features.clamp(self.feature_range[0], self.feature_range[1])

    def _quadratic_terms(self, blobs: Blobs) -> Tensor:
        """Return the local features and all their products, on which a linear discriminant is a quadratic one."""
        features = self._features(blobs)[:, :-2]  # the last two depend on the rest of the scene, and on the texture
        products = [features[:, first:] * features[:, first : first + 1] for first in range(features.shape[1])]
        return torch.cat([features] + products, 1)

    def _coarse_scores(self, blobs: Blobs) -> Tensor:
        """Return the coarse step's score."""
        return margins(self.coarse(self._quadratic_terms(blobs)))

    def _scores(self, blobs: Blobs, chips: Tensor) -> Tensor:
        """Return the score of each blob that passed the coarse step. A target's is positive."""
        raise NotImplementedError

    def _choose_scales(self, boxes: Tensor) -> None:
        """Set enough scales for the longest training box to be a blob at one of them, and one to spare."""
        longest = float(sides(boxes).max())
        halvings = math.ceil(math.log2(max(1, longest / LONGEST_SIDE)))
        needed = 1 + halvings
        scales = min(5, max(3, needed + 1))
        self.scales = boxes.new_tensor(scales).long()
        self.max_extent = boxes.new_tensor(LONGEST_SIDE * 2 ** (scales - 1))

    def _gather(self, example: Example) -> BlobScene:
        seen = BlobScene(example.targets)
        for tile in self.tiles(example.image):
            seen.add(tile, self._blobs(tile))
        return seen

    def _fit_coarse(self, blobs: Blobs, roles: Tensor) -> Tensor:
        """Fit the features' range and the coarse step, and return each blob's score."""
        is_target = roles > CLUTTER
        high_for_targets = blobs.features[is_target].quantile(0.98, dim=0)
        ninth_decile = blobs.features.kthvalue(len(roles) * 9 // 10 + 1, 0).values
        self.feature_range = torch.stack([blobs.features.amin(0), torch.maximum(high_for_targets, ninth_decile)])
        sure = roles != UNSURE
        self.coarse.fit(self._quadratic_terms(blobs[sure]), is_target[sure].long())
        return self._coarse_scores(blobs)

    def _chips(self, scenes: list[BlobScene], wanted: Tensor) -> Tensor:
        """Return the chips of the training scenes' blobs that ``wanted`` marks, in their order."""
        chips = [self.feature_range.new_empty(0, self.chip_size, self.chip_size)]
        masks = wanted.split([scene.blob_count for scene in scenes])
        for scene, mask in zip(scenes, masks, strict=True):
            chips += [blob_chips(pixels, blobs, self.chip_size) for pixels, blobs in scene.by_tile(mask)]
        return torch.cat(chips)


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
