"""The detector of `experiment=detector`, which classifies blobs.

Its shares and limits were chosen on training scenes, except where a comment gives another reason.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.classify import ConvNet, KernelRidge
from sartorch.classify.scores import margins
from sartorch.core import Pipeline, Step
from sartorch.core.checks import check_float, check_int
from sartorch.core.runtime.devices import generator
from sartorch.core.step import check_component
from sartorch.detect import clusters
from sartorch.detect.blob.blobs import Blobs, join_blobs
from sartorch.detect.blob.screening import CLUTTER, BlobDetector, BlobScene, assign_roles
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.boxes.nms import oriented_nms
from sartorch.detect.evaluation import choose_threshold
from sartorch.detect.training_set import TrainingSet
from sartorch.errors import InputError
from sartorch.features import Standardize
from sartorch.preprocess import Power

_CLUTTER_PER_TARGET = 20  # blobs that pass the coarse step in any case, for each that shows a target


class MultiscaleDetector(BlobDetector):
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

    weights: Tensor  # of the two margins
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
        super().__init__(chip_size, heights, contrast)
        self.classifier = check_component("classifier", classifier or Pipeline(Power(0.5), ConvNet(seed=seed)), Step)
        self.max_clutter = check_int("max_clutter", max_clutter)
        self.coarse_recall = check_float("coarse_recall", coarse_recall, 0, 1, "(]")
        self.validation_fraction = check_float("validation_fraction", validation_fraction, 0, 1, "[)")
        self.seed = check_int("seed", seed, 0)
        self.second = Pipeline(Standardize(), KernelRidge(alpha=0.3, gamma=2.0, max_exact=0, landmarks=600, seed=seed))
        self._declare("weights", "threshold")

    def _scores(self, blobs: Blobs, chips: Tensor) -> Tensor:
        return self._margins(blobs, chips) @ self.weights - self.threshold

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
        roles_by_scene = assign_roles(seen)
        validation = scenes.validation_scenes(self.validation_fraction, self.seed)
        held = [each for scene, each in gathered if scene in validation]
        used = [index for index, (scene, _) in enumerate(gathered) if scene not in validation]

        blobs = join_blobs([seen[index].blobs for index in used])
        roles = torch.cat([roles_by_scene[index] for index in used])
        is_target = roles > CLUTTER
        if not bool(is_target.any() and (roles == CLUTTER).any()):
            raise InputError(
                "The training scenes must show bright blobs both inside and outside their boxes. Check the boxes in "
                "`sartorch info`, or lower detector.contrast."
            )
        coarse_scores = self._fit_coarse(blobs, roles)
        self.coarse_threshold = _passing_threshold(coarse_scores, roles, self.coarse_recall)
        chosen = _sample_examples(coarse_scores, roles, self.coarse_threshold, self.max_clutter, self.seed)
        chips = self._chips([seen[index] for index in used], chosen)
        units = self._fit_fine(blobs[chosen], chips, is_target[chosen])
        self.weights, self.threshold = self._weigh(held, units)

    def _fit_fine(self, blobs: Blobs, chips: Tensor, is_target: Tensor) -> Tensor:
        """Fit the two classifiers, and return the factors that bring their margins to one size."""
        labels = is_target.long()
        self.classifier._fit_within(chips, labels, chips.new_zeros(len(chips)), None)  # with no search for copies
        self.second.fit(self._features(blobs), labels)
        targets = clusters.positions(is_target)[:1000]  # enough for their mean
        return 1 / self._margins(blobs[targets], chips[targets]).abs().mean(0).clamp_min(1e-6)

    def _weigh(self, scenes: list[BlobScene], units: Tensor) -> tuple[Tensor, Tensor]:
        """Return the margins' weights and the threshold with the best F1 on held-out scenes.

        ``units`` bring a typical training target's margins to 1. Without candidates, the two count alike.
        """
        held_out = [(*self._passing(scene), scene.targets) for scene in scenes]
        best = units / 2, units.new_tensor(0.3)
        best_f1 = 0.0
        for share in (0.75, 0.5, 0.25, 0.0):  # of the second margin; a tie goes to the earlier
            weights = units * units.new_tensor([1 - share, share])
            detections = []
            for found, both_margins, targets in held_out:
                scores = both_margins @ weights
                likeliest = scores.argsort(descending=True)[: 20 + 10 * len(targets)]  # a bound on time
                detections.append((oriented_nms(found.replace(scores=scores)[likeliest]), targets))
            f1, threshold = choose_threshold(detections)
            if f1 > best_f1:
                best_f1 = f1
                best = weights, threshold.to(weights.device)
        return best

    def _passing(self, scene: BlobScene) -> tuple[Instances, Tensor]:
        """Return the blobs of a training scene that pass the coarse step, and their margins."""
        blobs = scene.blobs
        passed = self._coarse_scores(blobs) >= self.coarse_threshold
        blobs = blobs[passed]
        return blobs.found, self._margins(blobs, self._chips([scene], passed))


def _passing_threshold(scores: Tensor, roles: Tensor, recall: float) -> Tensor:
    """Return a coarse threshold that some blob passes for the share ``recall`` of the targets, or a lower one.

    It passes some clutter in any case: the fine step has to learn from it, and is the better judge.
    """
    shown = roles > CLUTTER
    best_of_target = scores.new_full((int(roles.max()) + 1,), -torch.inf)
    best_of_target = best_of_target.scatter_reduce(0, roles[shown], scores[shown], "amax")
    passes_targets = best_of_target[best_of_target.isfinite()].quantile(1 - recall)
    clutter = scores[roles == CLUTTER].sort(descending=True).values
    passes_clutter = clutter[min(len(clutter) - 1, _CLUTTER_PER_TARGET * int(shown.sum()))]
    return torch.minimum(passes_targets, passes_clutter)


def _sample_examples(scores: Tensor, roles: Tensor, threshold: Tensor, most: int, seed: int) -> Tensor:
    """Choose the blobs to train on: the targets, and a draw of the passing clutter that favours high scores."""
    clutter = clusters.positions((roles == CLUTTER) & (scores >= threshold))
    ranks = scores[clutter].argsort(descending=True).argsort()
    mean_waits = ranks + most / 10  # about the best tenth of its size are treated alike
    # The first to end of exponential waits are a draw without replacement, weighted by one over their means.
    uniform = torch.rand(len(clutter), generator=generator(seed), device="cpu").to(scores).clamp_min(1e-9)
    waits = -uniform.log() * mean_waits
    chosen = roles > CLUTTER
    chosen[clutter[waits.argsort()[:most]]] = True
    return chosen
