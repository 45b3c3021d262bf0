"""The detector of `experiment=detector`, which classifies blobs.

Its shares and limits were chosen on training scenes, except where a comment gives another reason.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from sartorch.classify import LDA, ConvNet, KernelRidge
from sartorch.classify.margins import margins
from sartorch.core import Pipeline, Step
from sartorch.core.checks import check_float, check_int
from sartorch.core.step import check_component
from sartorch.detect import clusters
from sartorch.detect.blob import examples
from sartorch.detect.blob.blobs import LONGEST_SIDE, REACH, Blobs, find_blobs, join_blobs, local_features, select_blobs
from sartorch.detect.blob.chips import blob_chips
from sartorch.detect.blob.weighing import HeldOut, opinion_units, weigh
from sartorch.detect.boxes import instances as candidates
from sartorch.detect.boxes.instances import Candidates
from sartorch.detect.boxes.nms import drop_covered
from sartorch.detect.detector import Detector
from sartorch.detect.metrics.matching import hold_out
from sartorch.detect.tiling import MaskedScene
from sartorch.errors import InputError
from sartorch.features import Standardize
from sartorch.preprocess import Power

_FEWEST_SCALES = 3
_MOST_SCALES = 5
_TARGET_QUANTILE = 0.98  # of each feature over the training targets, above which more of it counts for nothing
_TYPICAL_TARGETS = 1000  # enough for the mean size of an opinion


class MultiscaleDetector(Detector):
    """Blobs at several scales and heights, a quadratic coarse step on their shape and contrast, then a chip classifier.

    Every threshold is relative to a blob's surroundings and every chip is scaled to its blob, so neither the image's
    gain nor a target's size matters much. A kernel classifier of the blob's features gives a second
    opinion, which counts most where there are few targets to learn from. Of blobs that cover one another, the best is
    kept.

    Args:
        classifier: Any chip classifier; by default a small ``ConvNet``.
        chip_size: The side of the chips that it gets.
        heights: Each outlines blobs at this share of the way from the surroundings up to the nearest peak.
        contrast: The least ratio of that peak to the surroundings.
        coarse_recall: The share of the training targets that the coarse step must pass.
        max_clutter: The most clutter chips to train on.
        validation_fraction: The share of the scenes that is held out, to set the threshold with the best F1.
        seed: For those two draws.
    """

    scales: Tensor  # how many
    feature_range: Tensor  # [2, features]: the least and the most that each counts as
    weights: Tensor  # of the two opinions
    coarse_threshold: Tensor  # the least promise that passes the coarse step
    threshold: Tensor  # what the weighted opinions must exceed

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
        self.chip_size = check_int("chip_size", chip_size, 8)
        self.max_clutter = check_int("max_clutter", max_clutter)
        self.heights = [check_float("heights", height, 0, 1) for height in heights]
        self.contrast = check_float("contrast", contrast, 1, ends="[)")
        self.coarse_recall = check_float("coarse_recall", coarse_recall, 0, 1, "(]")
        self.validation_fraction = check_float("validation_fraction", validation_fraction, 0, 1, "[)")
        self.seed = check_int("seed", seed, 0)
        self.coarse = LDA(shrinkage=1e-5)
        self.second = Pipeline(Standardize(), KernelRidge(alpha=0.3, gamma=2.0, max_exact=0, landmarks=600, seed=seed))
        self._declare("feature_range", "weights", "scales", "coarse_threshold", "threshold")

    def _scales(self) -> int:
        return int(self.scales)

    def _halo(self) -> int:
        return REACH

    def _settle(self, found: Candidates) -> Candidates:
        return drop_covered(found)

    def _examine(self, image: Tensor, scale: int, level: Tensor, pixel_area: float) -> Candidates:
        chips_at_once = 1024  # a bound on memory
        blobs = self._blobs(image, level, scale)
        passed_coarse = self._promise(blobs) >= self.coarse_threshold
        passed_fine = torch.zeros_like(passed_coarse)
        scores = blobs.boxes.new_full([len(blobs.boxes)], candidates.UNJUDGED_SCORE)
        to_judge = clusters.positions(passed_coarse)
        precise = image.double()  # once, and not for each batch of chips
        for start in range(0, len(to_judge), chips_at_once):
            part = to_judge[start : start + chips_at_once]
            batch = select_blobs(blobs, part)
            chips = blob_chips(precise, batch, scale, self.chip_size)
            margin = self._opinions(batch, chips) @ self.weights - self.threshold
            scores[part] = margin
            passed_fine[part] = margin > 0
        return Candidates(blobs.boxes, scores, passed_coarse, passed_fine, blobs.outlines, candidates.one_class(scores))

    def _blobs(self, image: Tensor, level: Tensor, scale: int) -> Blobs:
        floor_share = 0.1  # of the scene's mean amplitude
        least_level = 1e-20  # a guard against division by zero, for a black scene
        floor = floor_share * level.float().clamp_min(least_level)
        return find_blobs(image, floor, self.heights, self.contrast, scale)

    def _features(self, blobs: Blobs) -> Tensor:
        """Held within the training range, so that a target brighter or larger than any seen counts as the most."""
        return blobs.features.clamp(self.feature_range[0], self.feature_range[1])

    def _quadratic_terms(self, blobs: Blobs) -> Tensor:
        """The local features and the product of every two, on which a linear discriminant is a quadratic one."""
        features = local_features(self._features(blobs))
        products = [features[:, first:] * features[:, first : first + 1] for first in range(features.shape[1])]
        return torch.cat([features] + products, 1)

    def _promise(self, blobs: Blobs) -> Tensor:
        """The coarse step's score."""
        return margins(self.coarse(self._quadratic_terms(blobs)))

    def _opinions(self, blobs: Blobs, chips: Tensor) -> Tensor:
        """``[K, 2]``: the margins of the chip classifier, and of a kernel classifier of the features."""
        of_features = margins(self.second(self._features(blobs)))
        return torch.stack([self._chip_margin(chips), of_features], 1)

    def _chip_margin(self, chips: Tensor) -> Tensor:
        """A blob has no front or top, so one that looks like a target is judged again in its three mirror images."""
        margin = self._one_view(chips)
        likely = clusters.positions(margin > 0)
        again = chips[likely]
        mirrored = [again.flip(1), again.flip(2), again.flip(1, 2)]
        further = self._one_view(torch.cat(mirrored)).view(len(mirrored), len(likely))
        mean = (margin[likely] + further.sum(0)) / (1 + len(mirrored))
        return margin.index_copy(0, likely, mean)

    def _one_view(self, chips: Tensor) -> Tensor:
        azimuths = chips.new_zeros(len(chips))  # the chips have been turned already
        return margins(self.classifier(chips, azimuths)).float()

    def _fit(self, scenes: Iterator[tuple[MaskedScene, Tensor]], truth: list[Tensor]) -> None:
        self._choose_scales(torch.cat(truth))
        seen = [self._gather(scene, boxes) for scene, boxes in scenes]
        roles_by_scene = examples.assign_roles(seen)
        held = hold_out([len(scene.boxes) for scene in seen], self.validation_fraction, self.seed)
        used = sorted(set(range(len(seen))) - set(held))
        blobs = join_blobs([seen[index].blobs for index in used])
        roles = torch.cat([roles_by_scene[index] for index in used])
        is_target = examples.shows_target(roles)
        if not bool(is_target.any() and (roles == examples.CLUTTER).any()):
            raise InputError(
                "The training scenes must show bright blobs both inside and outside their boxes. Check the boxes in "
                "`sartorch info`, or lower detector.contrast."
            )
        self.feature_range = _feature_range(blobs.features, is_target)
        promise = self._fit_coarse(blobs, roles)
        chosen = examples.choose(promise, roles, self.coarse_threshold, self.max_clutter, self.seed)
        chips = self._chips([seen[index] for index in used], chosen)
        units = self._fit_fine(select_blobs(blobs, chosen), chips, is_target[chosen])
        self.weights, self.threshold = weigh([self._judge(seen[index]) for index in held], units)

    def _choose_scales(self, boxes: Tensor) -> None:
        """Enough scales for the longest of the training boxes to be a blob at one of them, and one to spare."""
        longest = float(clusters.sides(boxes).max())
        halvings = math.ceil(math.log2(max(1, longest / LONGEST_SIDE)))
        needed = 1 + halvings
        scales = min(_MOST_SCALES, max(_FEWEST_SCALES, needed + 1))
        self.scales = boxes.new_tensor(scales).long()
        self.max_extent = boxes.new_tensor(LONGEST_SIDE * 2 ** (scales - 1))

    def _gather(self, scene: MaskedScene, boxes: Tensor) -> examples.Seen:
        seen = examples.Seen(boxes)
        for tile, level, _ in self._walk(scene):
            seen.add(tile, level, self._blobs(tile.pixels, level, tile.scale))
        return seen

    def _fit_coarse(self, blobs: Blobs, roles: Tensor) -> Tensor:
        """Fit the coarse step and its threshold, and return each blob's promise."""
        sure = roles != examples.UNSURE
        labels = examples.shows_target(roles[sure]).long()
        self.coarse.fit(self._quadratic_terms(select_blobs(blobs, sure)), labels)
        promise = self._promise(blobs)
        self.coarse_threshold = examples.passing_threshold(promise, roles, self.coarse_recall)
        return promise

    def _fit_fine(self, blobs: Blobs, chips: Tensor, is_target: Tensor) -> Tensor:
        """Fit the two classifiers, and return the factors that bring their opinions to one size."""
        labels = is_target.long()
        self.classifier.fit(chips, labels, chips.new_zeros(len(chips)))
        self.second.fit(self._features(blobs), labels)
        targets = clusters.positions(is_target)[:_TYPICAL_TARGETS]
        return opinion_units(self._opinions(select_blobs(blobs, targets), chips[targets]))

    def _chips(self, scenes: list[examples.Seen], wanted: Tensor) -> Tensor:
        """The chips of the training scenes' blobs that ``wanted`` marks, in their order."""
        chips = [scenes[0].boxes.new_empty(0, self.chip_size, self.chip_size)]
        masks = wanted.split([scene.blob_count for scene in scenes])
        for scene, mask in zip(scenes, masks, strict=True):
            chips += [blob_chips(pixels, blobs, scale, self.chip_size) for pixels, blobs, scale in scene.by_tile(mask)]
        return torch.cat(chips)

    def _judge(self, scene: examples.Seen) -> HeldOut:
        blobs = scene.blobs
        passed = self._promise(blobs) >= self.coarse_threshold
        blobs = select_blobs(blobs, passed)
        return HeldOut(blobs, self._opinions(blobs, self._chips([scene], passed)), scene.boxes)


def _feature_range(features: Tensor, is_target: Tensor) -> Tensor:
    """From each feature's least value up to nearly the targets' greatest, or further to take in most of all blobs."""
    high_for_targets = features[is_target].quantile(_TARGET_QUANTILE, dim=0)
    ninth_decile = features.kthvalue(len(features) * 9 // 10 + 1, 0).values
    return torch.stack([features.amin(0), torch.maximum(high_for_targets, ninth_decile)])
