"""The detector that learns from chips, and from scenes whose targets nobody has marked.

Its shares and limits were chosen on training scenes of vehicles and of ships, by boxes that it was not given.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from sartorch.core.checks import MAX_COUNT, check_int
from sartorch.core.copies import joined
from sartorch.core.runtime.progress import track
from sartorch.detect import clusters
from sartorch.detect.blob.blobs import Blobs, join_blobs
from sartorch.detect.blob.screening import CLUTTER, UNSURE, BlobDetector, BlobScene, assign_roles
from sartorch.detect.boxes.geometry import centres, iou
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.boxes.nms import oriented_nms
from sartorch.detect.library.chips import library_fingerprints, pasted_library, sole_class, with_chips
from sartorch.detect.training_set import TrainingSet
from sartorch.errors import InputError
from sartorch.features import HOG
from sartorch.features.ridge import Ridge
from sartorch.preprocess import UnitNorm

# The regression's estimate is about 1 for a target, and 0 for clutter.
_TARGET = 0.5  # from here up, a blob is a target
_DOUBTFUL = 0.28  # and from here to there, it is not learnt from
_SAME_IOU = 0.65  # with a target's best blob, of another that shows it as well
_HOG_SHARE = 0.6  # of the variance that the kernel sees; the blob's features have the rest
_ALPHA = 1.0
_GAMMA = 1.5
_FOLDS = 3
_CELLS = (512, 128, 32)  # pixels a side of the squares of a scene that make up the folds; smaller for a small scene
_PASSING_SHARE = 0.03  # of the blobs, through the coarse step
_PASSING_RANGE = (3000, 40_000)


class _Candidates(NamedTuple):
    """The unmarked blobs that passed the coarse step, image by image."""

    found: Instances
    vectors: Tensor
    folds: Tensor
    counts: list[int]  # in each image


class LibraryDetector(BlobDetector):
    """Detector of what looks like a library's chips, by positive-unlabelled (PU) learning and self-training.

    The scenes need no boxes, and may hold unmarked targets. The chips are pasted on the scenes' ground, and kernel
    ridge regression on a blob's features and HOG learns them against the scenes' blobs. In each round, the blobs that
    a fit without them scores like the chips become targets, and doubtful ones are left out. The blobs and the coarse
    step are those of ``MultiscaleDetector``. Boxes, if there are any, are examples too, and need not be complete.

    Args:
        chip_size: The side of a blob's chip.
        heights: Each cuts out blobs at this share of the way from the surroundings up to the nearest peak.
        contrast: The least ratio of that peak to the surroundings.
        rounds: Of self-training. Each takes in targets less like the chips, and in time their look-alikes too.
        landmarks: How many blobs the regression's Nyström approximation keeps.
        seed: For the pasting and the landmarks.
    """

    _learns_from_chips = True

    units: Tensor  # the factor of each entry of a blob's vector

    def __init__(
        self,
        chip_size: int = 32,
        heights: Sequence[float] = (0.25, 0.6),
        contrast: float = 1.3,
        rounds: int = 8,
        landmarks: int = 600,
        seed: int = 0,
    ) -> None:
        super().__init__(chip_size, heights, contrast)
        self.rounds = check_int("rounds", rounds, 0, MAX_COUNT)
        self.ridge = Ridge(0, landmarks, seed)
        self.landmarks = self.ridge.landmarks
        self.seed = self.ridge.seed
        self.hog = HOG(directions=8, sigma=1.0, cell=math.ceil(chip_size / 7))
        self.norm = UnitNorm()
        self._threshold = _TARGET  # TorchScript reads no global
        self._declare("units")

    def fit(
        self,
        images: Iterable[Any],
        boxes: Iterable[Any] | None = None,
        *,
        labels: Iterable[Sequence[str]] | None = None,
        outlines: Iterable[Sequence[Any]] | None = None,
        ignored: Iterable[Any] | None = None,
        chips: Any = None,
    ) -> Self:
        """Learn from scenes and examples of the targets. It takes the arguments of ``Detector.fit``, and a library.

        Args:
            images: The scenes. They are gone through twice, so those of an iterator are held in memory.
            chips: A ``ChipSet``, or images ``[H, W]``, each with a target near its middle. ``boxes`` may then be None.
        """
        return self._fit_on(with_chips(images, boxes, labels, outlines, ignored, chips))

    def _scores(self, blobs: Blobs, chips: Tensor) -> Tensor:
        return self.ridge(self._vectors(blobs, chips) * self.units)[:, 0] - self._threshold

    def _vectors(self, blobs: Blobs, chips: Tensor) -> Tensor:
        """Return each blob's features, followed by the HOG of its chip."""
        return torch.cat([self._features(blobs), self.norm(self.hog(chips.sqrt(), None).flatten(1), None)], 1)

    def learn(self, scenes: TrainingSet) -> None:
        scenes.repeatable()
        pasted = None if scenes.library is None else pasted_library(scenes, self.seed)
        self._choose_scales(torch.cat([each.boxes() for each in (scenes, pasted) if each is not None]))
        numbers, searched = zip(*((example.scene, self._gather(example)) for example in scenes), strict=True)
        examples = [self._gather(example) for example in pasted or []]
        self._learn_from_blobs(list(searched), numbers, examples)
        if scenes.library is not None:
            self.fingerprints = joined(library_fingerprints(scenes.library))
            self.notes["label"] = sole_class(scenes.library) or "target"

    def _learn_from_blobs(self, searched: list[BlobScene], numbers: Sequence[int], examples: list[BlobScene]) -> None:
        """Fit both steps. ``numbers`` say which scene each of ``searched`` shows."""
        # What surrounds a pasted target is mirrored ground, or the library's, and is no sample of the scenes' clutter.
        of_examples = assign_roles(examples) if examples else []
        of_examples = [own.masked_fill(own == CLUTTER, UNSURE) for own in of_examples]
        roles = torch.cat(assign_roles(searched) + of_examples)
        seen = searched + examples
        blobs = join_blobs([each.blobs for each in seen])
        is_example, is_unmarked = roles > CLUTTER, roles == CLUTTER
        if not bool(is_example.any() and is_unmarked.any()):
            raise InputError(
                "The chips must show a bright target near their middles, and the scenes some blobs of their own. Check "
                "both with `sartorch info`."
            )
        passed = self._screen(self._fit_coarse(blobs, roles), is_unmarked)
        known = self._vectors(blobs[is_example], _mirrored(self._chips(seen, is_example)))
        unknown = self._vectors(blobs[passed], self._chips(seen, passed))
        self.units = _units(torch.cat([known, unknown]), blobs.features.shape[1])

        counts = [int(own.sum()) for own in passed.split([each.blob_count for each in seen])[: len(searched)]]
        found = blobs.found[passed]
        scene = found.classes.new_tensor(numbers).repeat_interleave(found.classes.new_tensor(counts))
        folds = _folds(scene, centres(found.boxes))
        self._self_train(known * self.units, _Candidates(found, unknown * self.units, folds, counts))

    def _screen(self, coarse_scores: Tensor, is_unmarked: Tensor) -> Tensor:
        """Set the coarse step's threshold, and return which unmarked blobs pass it."""
        scores = coarse_scores[is_unmarked]
        least, most = _PASSING_RANGE
        count = min(max(round(_PASSING_SHARE * len(scores)), least), most, len(scores))
        self.coarse_threshold = scores.topk(count).values[-1]
        return is_unmarked & (coarse_scores >= self.coarse_threshold)

    def _self_train(self, known: Tensor, candidates: _Candidates) -> None:
        """Fit the regression to the ``known`` targets' vectors, and to the labels that it gives the candidates."""
        labels = candidates.vectors.new_zeros(len(candidates.vectors))  # 1 for a target, NaN if it is in doubt

        def fit(among: Tensor) -> None:
            used = among & ~labels.isnan()
            targets = torch.cat([labels.new_ones(len(known)), labels[used]])
            self.ridge.solve(torch.cat([known, candidates.vectors[used]]), targets[:, None], _ALPHA, _GAMMA)

        for _ in track(range(self.rounds), "Finding the chips' likes"):
            estimates = torch.zeros_like(labels)
            for fold in candidates.folds.unique():
                is_held = candidates.folds == fold
                fit(~is_held)
                # Unmarked targets that are still learnt as clutter lower the known ones' estimates like their own.
                typical = self.ridge(known).quantile(0.75).clamp(0.01, 1.0)
                estimates[is_held] = self.ridge(candidates.vectors[is_held])[:, 0] / typical
            scored = candidates.found.replace(scores=estimates)
            places = torch.arange(len(labels), device=labels.device).split(candidates.counts)
            labels = torch.cat([_labels(scored[own]) for own in places])
        fit(torch.ones_like(labels, dtype=torch.bool))


def _folds(scenes: Tensor, points: Tensor) -> Tensor:
    """Return each blob's fold, from its scene's number and its place. The blobs of one object mostly share a fold."""
    choices = [(scenes + (points // cell).long().sum(1)) % _FOLDS for cell in _CELLS]
    return max(choices, key=lambda folds: len(folds.unique()))


def _labels(scored: Instances) -> Tensor:
    """Label one image's blobs by their estimates: 1 if it shows a target well, NaN if it may show one, and else 0."""
    labels = torch.zeros_like(scored.scores).masked_fill(scored.scores > _DOUBTFUL, math.nan)
    targets = oriented_nms(scored.at_least(_TARGET).ranked())
    doubtful = clusters.positions(labels.isnan())
    shows_target = (iou(scored.boxes[doubtful, None], targets.boxes) > _SAME_IOU).any(1)
    return labels.index_fill(0, doubtful[shows_target], 1.0)


def _mirrored(chips: Tensor) -> Tensor:
    """Flip the chips in each of the four ways by turns. A blob has no front or top."""
    chips = chips.clone()
    for first, dims in enumerate([(1,), (2,), (1, 2)], 1):
        chips[first::4] = chips[first::4].flip(dims)
    return chips


def _units(vectors: Tensor, features: int) -> Tensor:
    """Return the factors that give the first ``features`` entries equal variances, and the HOG after them its share."""
    variances = vectors.var(0).clamp_min(1e-8)
    of_features = (1 - _HOG_SHARE) / features / variances[:features]
    of_hog = (_HOG_SHARE / variances[features:].sum()).expand(len(variances) - features)
    return torch.cat([of_features, of_hog]).sqrt()
