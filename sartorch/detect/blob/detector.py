"""The detector of `experiment=detector`, which classifies blobs.

Its shares and limits were chosen on training scenes, except where a comment gives another reason.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.classify import LDA, ConvNet, KernelRidge
from sartorch.classify.scores import margins
from sartorch.core import Pipeline, Step, numerics
from sartorch.core.checks import check_float, check_int
from sartorch.core.runtime.memory import batch_factor
from sartorch.core.step import check_component
from sartorch.detect import clusters
from sartorch.detect.blob import training
from sartorch.detect.blob.blobs import LONGEST_SIDE, REACH, Blobs, blob_chips, find_blobs, join_blobs, local_features
from sartorch.detect.boxes import instances
from sartorch.detect.boxes.geometry import sides
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.boxes.nms import oriented_nms
from sartorch.detect.detector import Detector
from sartorch.detect.tiling import Tile, Tiling
from sartorch.detect.training_set import Example, TrainingSet
from sartorch.errors import InputError
from sartorch.features import Standardize
from sartorch.preprocess import Power


class MultiscaleDetector(Detector):
    """Multiscale blob detector: a quadratic discriminant of the blobs' shape and contrast, then a chip classifier.

    Every threshold is relative to a blob's surroundings and every chip is scaled to its blob, so neither the image's
    gain nor a target's size matters much. A kernel classifier of the blob's features gives a second margin, which
    counts most where there are few targets to learn from. NMS on oriented boxes ends it.

    Args:
        classifier: Any chip classifier; by default a small ``ConvNet``.
        chip_size: The side of the chips that it gets.
        heights: Each cuts out blobs at this share of the way from the surroundings up to the nearest peak.
        contrast: The least ratio of that peak to the surroundings.
        coarse_recall: The share of the training targets that the coarse step must pass.
        max_clutter: The most clutter chips to train on.
        validation_fraction: The share of the scenes that is held out, to set the threshold with the best F1.
        seed: For those two draws.
    """

    stage_names = ["prescreening", "coarse", "fine"]

    scales: Tensor  # how many
    feature_range: Tensor  # [2, features]: the least and the most that each counts as
    weights: Tensor  # of the two margins
    coarse_threshold: Tensor  # the least score that passes the coarse step
    threshold: Tensor  # what the weighted margins must exceed

    def __init__(
        self,
        classifier: Step | None = None,
        chip_size: int = 32,
        heights: Sequence[float] = (0.25, 0.6),
        contrast: float = 1.3,
        coarse_recall: float = 0.99,
        max_clutter: int = 30_000,
        validation_fraction: float = 0.1,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.classifier = check_component("classifier", classifier or Pipeline(Power(0.5), ConvNet(seed=seed)), Step)
        self.chip_size = check_int("chip_size", chip_size, 8, most=512)
        self.max_clutter = check_int("max_clutter", max_clutter)
        self.heights = [check_float("heights", height, 0, 1) for height in heights]
        self.contrast = check_float("contrast", contrast, 1, ends="[)")
        self.coarse_recall = check_float("coarse_recall", coarse_recall, 0, 1, "(]")
        self.validation_fraction = check_float("validation_fraction", validation_fraction, 0, 1, "[)")
        self.seed = check_int("seed", seed, 0)
        self._halo = REACH
        self.coarse = LDA(shrinkage=1e-5)
        self.second = Pipeline(Standardize(), KernelRidge(alpha=0.3, gamma=2.0, max_exact=0, landmarks=600, seed=seed))
        self._declare("feature_range", "weights", "scales", "coarse_threshold", "threshold")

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
            scores[part] = (self._margins(batch, chips) @ self.weights - self.threshold).to(scores.dtype)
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

    def _margins(self, blobs: Blobs, chips: Tensor) -> Tensor:
        """Return the margins ``[K, 2]`` of the chip classifier, and of a kernel classifier of the features."""
        of_features = margins(self.second(self._features(blobs)))
        return torch.stack([self._chip_margin(chips), of_features], 1)

    def _chip_margin(self, chips: Tensor) -> Tensor:
        """Return each chip's margin. A blob has no front or top, so a likely target's is averaged over flips."""
        margin = self._plain_margin(chips)
        likely = clusters.positions(margin > 0)
        again = chips[likely]
        mirrored = [again.flip(1), again.flip(2), again.flip(1, 2)]
        further = self._plain_margin(torch.cat(mirrored)).view(len(mirrored), len(likely))
        mean = (margin[likely] + further.sum(0)) / (1 + len(mirrored))
        return margin.index_copy(0, likely, mean)

    def _plain_margin(self, chips: Tensor) -> Tensor:
        azimuths = chips.new_zeros(len(chips))  # the chips have been turned already
        return margins(self.classifier(chips, azimuths)).float()

    def learn(self, scenes: TrainingSet) -> None:
        self._choose_scales(scenes.boxes())
        gathered = [(example.scene, self._gather(example)) for example in scenes]
        seen = [each for _, each in gathered]
        roles_by_scene = training.assign_roles(seen)
        validation = scenes.validation_scenes(self.validation_fraction, self.seed)
        held = [each for scene, each in gathered if scene in validation]
        used = [index for index, (scene, _) in enumerate(gathered) if scene not in validation]

        blobs = join_blobs([seen[index].blobs for index in used])
        roles = torch.cat([roles_by_scene[index] for index in used])
        is_target = training.shows_target(roles)
        if not bool(is_target.any() and (roles == training.CLUTTER).any()):
            raise InputError(
                "The training scenes must show bright blobs both inside and outside their boxes. Check the boxes in "
                "`sartorch info`, or lower detector.contrast."
            )
        self.feature_range = _feature_range(blobs.features, is_target)
        coarse_scores = self._fit_coarse(blobs, roles)
        chosen = training.sample_examples(coarse_scores, roles, self.coarse_threshold, self.max_clutter, self.seed)
        chips = self._chips([seen[index] for index in used], chosen)
        units = self._fit_fine(blobs[chosen], chips, is_target[chosen])
        self.weights, self.threshold = training.weigh([self._held_out(each) for each in held], units)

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
        """Fit the coarse step and its threshold, and return each blob's score."""
        sure = roles != training.UNSURE
        labels = training.shows_target(roles[sure]).long()
        self.coarse.fit(self._quadratic_terms(blobs[sure]), labels)
        coarse_scores = self._coarse_scores(blobs)
        self.coarse_threshold = training.passing_threshold(coarse_scores, roles, self.coarse_recall)
        return coarse_scores

    def _fit_fine(self, blobs: Blobs, chips: Tensor, is_target: Tensor) -> Tensor:
        """Fit the two classifiers, and return the factors that bring their margins to one size."""
        labels = is_target.long()
        self.classifier.fit(chips, labels, chips.new_zeros(len(chips)))
        self.second.fit(self._features(blobs), labels)
        targets = clusters.positions(is_target)[:1000]  # enough for their mean
        return 1 / self._margins(blobs[targets], chips[targets]).abs().mean(0).clamp_min(1e-6)

    def _chips(self, scenes: list[training.BlobScene], wanted: Tensor) -> Tensor:
        """Return the chips of the training scenes' blobs that ``wanted`` marks, in their order."""
        chips = [self.feature_range.new_empty(0, self.chip_size, self.chip_size)]
        masks = wanted.split([scene.blob_count for scene in scenes])
        for scene, mask in zip(scenes, masks, strict=True):
            chips += [blob_chips(pixels, blobs, self.chip_size) for pixels, blobs in scene.by_tile(mask)]
        return torch.cat(chips)

    def _held_out(self, scene: training.BlobScene) -> training.HeldOut:
        blobs = scene.blobs
        passed = self._coarse_scores(blobs) >= self.coarse_threshold
        blobs = blobs[passed]
        return training.HeldOut(blobs.found, self._margins(blobs, self._chips([scene], passed)), scene.targets)


def _feature_range(features: Tensor, is_target: Tensor) -> Tensor:
    """Return each feature's least value, and the higher of the targets' 98th and all blobs' 90th percentile."""
    high_for_targets = features[is_target].quantile(0.98, dim=0)
    ninth_decile = features.kthvalue(len(features) * 9 // 10 + 1, 0).values
    return torch.stack([features.amin(0), torch.maximum(high_for_targets, ninth_decile)])
