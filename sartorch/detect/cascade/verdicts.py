"""The cascade whose discriminator learns from a person's verdicts on another detector's candidates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from sartorch.core.runtime.devices import permutation
from sartorch.detect.blob.screening import BlobDetector
from sartorch.detect.boxes.geometry import centred_in
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.cascade.chips import over_patches
from sartorch.detect.cascade.correction import Correction, best_posterior
from sartorch.detect.cascade.detector import Cascade
from sartorch.detect.cascade.surroundings import chip_side_for, surroundings, with_sizes
from sartorch.detect.cfar.two_stage import TwoStageDetector
from sartorch.detect.dense.detector import DenseDetector
from sartorch.detect.detector import TILE, Detector
from sartorch.detect.evaluation import detection_figures, hits
from sartorch.detect.tiling import MaskedImage
from sartorch.detect.training_set import TrainingSet

#: The probability from which a candidate is kept. F1 is highest where that is half of F1, and F1 is usually near 0.8.
THRESHOLD = 0.4
FEWEST = 3  #: verdicts of each kind, without which nothing shows what separates the two
_THRESHOLD_LOGIT = math.log(THRESHOLD / (1 - THRESHOLD))
_RESCUE = 2.0  # log odds under the start's threshold, down to which `fit` takes candidates
_FEWEST_AS_LOW = 10  # reviewed detections that score no higher than a marked target, for that to be learnt
_FOLDS = 10
_SHARES = (1.0, 0.5, 0.25)  # of the correction, tried in turn
_SIGNIFICANCE = 0.15  # of the sign test on the held-out decisions that change


class Examples(NamedTuple):
    """The candidates that have a verdict. A detection that several polarisations show has one in each."""

    features: Tensor  #: ``[N, F]``, as ``describe`` gives them
    scores: Tensor  #: the prescreener's
    truths: Tensor  #: whether each is a target
    marked: Tensor  #: whether a person pointed it out as a missed target
    keys: Tensor  #: a number for each detection, by which a later verdict replaces an earlier one
    groups: Tensor  #: a number for each neighbourhood, which cross-validation holds out whole

    def where(self, which: Tensor) -> "Examples":
        """Return the examples that a mask selects."""
        return Examples(*(values[which] for values in self))

    def are_waiting(self) -> Tensor:
        """Return which are marked targets that cannot be learnt yet, as few reviewed detections score as low.

        People mark the misses and not the clutter that scores as low, so these alone would teach that all of it is
        targets.
        """
        reviewed = self.scores[~self.marked].sort().values
        return self.marked & (torch.searchsorted(reviewed, self.scores, right=True) < _FEWEST_AS_LOW)


class Gain(NamedTuple):
    """What the verdicts gained, on the detections that have one. Each is judged by a fit that did not see it.

    Attributes:
        before: The prescreener's ``detection_figures`` at its own threshold.
        after: The cascade's. They are the same if ``share`` is 0.
        share: How much of the correction is used. It is 0 where cross-validation shows no gain.
    """

    before: dict[str, float]
    after: dict[str, float]
    share: float


class VerdictCascade(Cascade):
    """A detector followed by a discriminator that has learnt from verdicts on its detections; ``update`` makes one.

    The discriminator is a Gaussian process on a candidate's score, size, contrast and surroundings. It adds to the
    prescreener's log odds, so where the verdicts say nothing the prescreener decides. A score is the probability of
    being a target. Boxes and classes are the prescreener's. ``fit`` takes the verdicts from labelled scenes.

    Args:
        prescreener: Any detector. If it is fitted, it stays as it is.
    """

    _learns_from_chips = False

    score_scale: Tensor  # see `score_scale_of`
    features: Tensor  # this and the next five are the `Examples`, kept for the next update
    scores: Tensor
    truths: Tensor
    marked: Tensor
    keys: Tensor
    groups: Tensor

    def __init__(self, prescreener: Detector) -> None:
        super().__init__(prescreener)
        self.discriminator = Correction()  # type: ignore[assignment]
        self.stage_names = ["prescreener", "discriminator"]
        self._declare("score_scale", *Examples._fields)
        self.to(self.prescreener.max_extent.device)
        self.max_extent = self.max_extent.new_empty(0)  # unfitted until it has verdicts

    def examples(self) -> Examples:
        """Return the examples that it has learnt from, on the CPU."""
        return Examples(*(getattr(self, name).cpu() for name in Examples._fields))

    def learn(self, scenes: TrainingSet) -> None:
        scenes.repeatable()
        if not self.prescreener.is_fitted():
            self.prescreener._fit_on(scenes.of(range(len(scenes.targets))))
        side = chip_side_for(scenes.boxes())
        least, is_probability = own_threshold(self.prescreener)
        parts = []
        for scene, image, targets in scenes:
            [found] = self.prescreener._search(image, TILE, _rescue_floor(least) if is_probability else None)
            is_hit = hits(found.boxes, targets.boxes).to(found.boxes.device)
            is_sure = is_hit | ~centred_in(found.boxes, targets.boxes).any(1)
            found, is_hit = found[is_sure], is_hit[is_sure]
            described = describe(image, found, side)
            parts.append([described, found.scores, is_hit, torch.full_like(found.classes, scene)])
        features, scores, truths, groups = (torch.cat(each).cpu() for each in zip(*parts, strict=True))
        keys = torch.arange(len(scores), device="cpu")
        self.teach(Examples(features, scores, truths, torch.zeros_like(truths), keys, groups), side)

    def teach(self, examples: Examples, chip_side: int) -> Gain:
        """Fit the discriminator to one example or more, and use as much of it as cross-validation supports."""
        least, is_probability = own_threshold(self.prescreener)
        scores = examples.scores.double()
        scale = score_scale_of(scores, least, is_probability)
        prior = prior_logits(scores, scale)
        correction = Correction()
        basis, projection = correction.span(torch.cat([examples.features.double(), prior[:, None]], 1))
        is_used = ~examples.are_waiting()
        basis, prior, used = basis[is_used], prior[is_used], examples.where(is_used)
        gain = _cross_validated(basis, prior, used)
        correction.weights = gain.share * projection @ best_posterior(basis, prior, used.truths).mode

        like = self.prescreener.max_extent.float()
        self.discriminator = correction.to(like)  # type: ignore[assignment]
        for name, values in examples._asdict().items():
            setattr(self, name, values.to(like.device))
        self.score_scale = scale.to(like)
        self.gate = like.new_empty(0)
        if least is not None and gain.share > 0:  # nothing is rescued under the faintest target that a person confirmed
            lowest = min([least, *used.scores[used.truths].tolist()])
            self.gate = like.new_tensor(lowest - 1e-3 * abs(lowest) * (lowest < least))
        self.chip_side = like.new_tensor(chip_side).long()
        self.threshold = like.new_tensor(THRESHOLD)
        self.class_names = self.prescreener.class_names.clone()
        self.max_extent = like.sum()
        self._restore()
        return gain

    def probabilities(self, features: Tensor, scores: Tensor) -> Tensor:
        """Return each candidate's probability of being a target, from its features and the prescreener's score."""
        assert self.discriminator is not None
        prior = prior_logits(scores.float(), self.score_scale)
        return (prior + self.discriminator(torch.cat([features, prior[:, None]], 1))).sigmoid()

    def _margins_and_centres(self, patches: Tensor, boxes: Tensor) -> Tensor:
        """Return what this discriminator takes from the patches, in place of a chip model's margins."""
        return surroundings(patches, boxes)

    def _discriminated(self, found: Instances, outputs: Tensor) -> Instances:
        return found.replace(scores=self.probabilities(with_sizes(outputs, found), found.scores)).ranked()


def describe(image: MaskedImage, found: Instances, chip_side: int) -> Tensor:
    """Read the features ``[K, F]`` of candidates from their scene, as a search does."""
    if len(found) == 0:
        return found.boxes.new_empty(0, 15)
    return with_sizes(over_patches(image, found.boxes, chip_side, surroundings), found)


def own_threshold(detector: Detector) -> tuple[float | None, bool]:
    """Return the lowest score that a detector keeps, or None if it has no such, and if its scores are probabilities."""
    if isinstance(detector, Cascade) and detector.discriminator is None:
        return own_threshold(detector.prescreener)
    if isinstance(detector, Cascade | DenseDetector):
        return float(detector.threshold), True
    return (0.0 if isinstance(detector, BlobDetector | TwoStageDetector) else None), False  # theirs are margins


def score_scale_of(scores: Tensor, least: float | None, is_probability: bool) -> Tensor:
    """Return how ``prior_logits`` reads a detector's scores.

    That is whether they are probabilities, whether all are kept, and their origin and unit. ``least`` is the detector's
    threshold, and ``scores`` are some that it gave.
    """
    if is_probability:
        return scores.new_tensor([1, 0, float(scores.new_tensor(least).logit(1e-4)), 1])
    spread = float(scores.std(correction=0)) or 1.0
    return scores.new_tensor([0, least is None, float(scores.median()) if least is None else least, spread])


def prior_logits(scores: Tensor, scale: Tensor, threshold_logit: float = _THRESHOLD_LOGIT) -> Tensor:
    """Turn a detector's scores into log odds that keep their order, and pass ``THRESHOLD`` where it keeps them."""
    is_probability, keeps_all, origin, unit = scale.unbind()
    bounded = scores.clamp(1e-4, 1 - 1e-4)
    above = (torch.where(is_probability > 0, (bounded / (1 - bounded)).log(), scores) - origin) / unit
    return threshold_logit + torch.where(keeps_all > 0, softplus(above) + 0.01, above).clamp(-12.0, 12.0)


def _rescue_floor(least: float | None) -> float:
    """Return the probability that lies ``_RESCUE`` log odds under a threshold."""
    return float((torch.tensor(least, device="cpu").logit(1e-4) - _RESCUE).sigmoid())


def _cross_validated(basis: Tensor, prior: Tensor, examples: Examples) -> Gain:
    """Return the largest share of the correction whose held-out decisions are better than the start's beyond chance.

    Marked targets are not counted, as they were chosen for being missed.
    """
    from scipy.stats import binom

    is_counted = ~examples.marked
    keys, rows = examples.keys[is_counted].unique(return_inverse=True)

    def in_any_band(values: Tensor) -> Tensor:
        return torch.zeros_like(keys).index_add(0, rows, values[is_counted].long()) > 0

    def figures(kept: Tensor) -> dict[str, float]:
        return detection_figures(int((kept & truths).sum()), int(kept.sum()), int(truths.sum()))

    truths, at_start = in_any_band(examples.truths), in_any_band(prior >= _THRESHOLD_LOGIT)
    before = figures(at_start)
    if min(int(truths.sum()), int((~truths).sum())) >= FEWEST:
        corrections = _held_out(basis, prior, examples)
        for share in _SHARES:
            kept = in_any_band(prior + share * corrections >= _THRESHOLD_LOGIT)
            changed = kept != at_start
            chance = binom.sf(int((changed & (kept == truths)).sum()) - 1, int(changed.sum()), 0.5)
            if chance <= _SIGNIFICANCE and figures(kept)["f1"] > before["f1"]:
                return Gain(before, figures(kept), share)
    return Gain(before, before, 0.0)


def _held_out(basis: Tensor, prior: Tensor, examples: Examples) -> Tensor:
    """Return each example's correction by a fit without its neighbourhood or, if those are few, without its row."""
    units = examples.groups if len(examples.groups.unique()) >= _FOLDS // 2 else examples.keys
    distinct, positions = units.unique(return_inverse=True)
    folds = permutation(len(distinct), 0)[positions] % _FOLDS
    corrections = torch.zeros_like(prior)
    for fold in folds.unique():
        rest = folds != fold
        corrections[~rest] = basis[~rest] @ best_posterior(basis[rest], prior[rest], examples.truths[rest]).mode
    return corrections
