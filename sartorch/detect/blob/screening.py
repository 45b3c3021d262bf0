"""What the blob detectors share: the blobs of each scale, and the coarse step that leaves few of them to score."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.classify import LDA
from sartorch.classify.scores import margins
from sartorch.core import numerics
from sartorch.core.checks import check_float, check_int
from sartorch.core.runtime.memory import batch_factor
from sartorch.detect import clusters
from sartorch.detect.blob import training
from sartorch.detect.blob.blobs import LONGEST_SIDE, REACH, Blobs, blob_chips, find_blobs, local_features
from sartorch.detect.boxes import instances
from sartorch.detect.boxes.geometry import sides
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.boxes.nms import oriented_nms
from sartorch.detect.detector import Detector
from sartorch.detect.tiling import Tile, Tiling
from sartorch.detect.training_set import Example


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
        features = local_features(self._features(blobs))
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

    def _gather(self, example: Example) -> training.BlobScene:
        seen = training.BlobScene(example.targets)
        for tile in self.tiles(example.image):
            seen.add(tile, self._blobs(tile))
        return seen

    def _fit_coarse(self, blobs: Blobs, roles: Tensor) -> Tensor:
        """Fit the features' range and the coarse step, and return each blob's score."""
        is_target = training.shows_target(roles)
        self.feature_range = _feature_range(blobs.features, is_target)
        sure = roles != training.UNSURE
        self.coarse.fit(self._quadratic_terms(blobs[sure]), is_target[sure].long())
        return self._coarse_scores(blobs)

    def _chips(self, scenes: list[training.BlobScene], wanted: Tensor) -> Tensor:
        """Return the chips of the training scenes' blobs that ``wanted`` marks, in their order."""
        chips = [self.feature_range.new_empty(0, self.chip_size, self.chip_size)]
        masks = wanted.split([scene.blob_count for scene in scenes])
        for scene, mask in zip(scenes, masks, strict=True):
            chips += [blob_chips(pixels, blobs, self.chip_size) for pixels, blobs in scene.by_tile(mask)]
        return torch.cat(chips)


def _feature_range(features: Tensor, is_target: Tensor) -> Tensor:
    """Return each feature's least value, and the higher of the targets' 98th and all blobs' 90th percentile."""
    high_for_targets = features[is_target].quantile(0.98, dim=0)
    ninth_decile = features.kthvalue(len(features) * 9 // 10 + 1, 0).values
    return torch.stack([features.amin(0), torch.maximum(high_for_targets, ninth_decile)])
