"""From a scene to named targets, as one detector."""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from sartorch.classify.scores import margins
from sartorch.core import Pipeline, Step
from sartorch.core.batches import READING_NOTES
from sartorch.core.channels import channel_count
from sartorch.core.checks import MAX_COUNT, MAX_SIDE, check_int
from sartorch.core.component import pack
from sartorch.core.copies import joined
from sartorch.core.pipeline import names_of
from sartorch.core.step import check_component
from sartorch.detect.boxes.geometry import centres, sides
from sartorch.detect.boxes.instances import Instances, as_found
from sartorch.detect.boxes.nms import point_nms
from sartorch.detect.cascade.chips import batch_size, centred_chips, cut_chips, over_patches, patches_of, target_offsets
from sartorch.detect.cascade.classification import fit_classifier, require_classes
from sartorch.detect.cascade.discrimination import fit_discriminator, fused
from sartorch.detect.cfar.prescreener import Prescreener
from sartorch.detect.cfar.thresholds import CFAR
from sartorch.detect.detector import Detector
from sartorch.detect.library.chips import library_fingerprints, pasted_library, with_chips
from sartorch.detect.library.detector import LibraryDetector
from sartorch.detect.tiling import MaskedImage
from sartorch.detect.training_set import TrainingSet
from sartorch.errors import InputError
from sartorch.preprocess.geometry import centre_crop

log = logging.getLogger(__name__)

_FEWEST_FOUND = 10  # targets in scenes with no boxes, to take them for a sample of the scenes' own


class Named(NamedTuple):
    """What a cascade's ``measure`` returns: the fields of ``Found``, and the classifier's score for each label."""

    boxes: Tensor
    scores: Tensor
    classes: Tensor
    lengths: Tensor
    widths: Tensor
    headings: Tensor
    label_scores: Tensor


class Cascade(Detector):
    """Automatic target recognition (ATR): a prescreener finds, a discriminator rejects clutter, a classifier names.

    The later stages see a chip around each candidate, centred on its bright object. ``fit`` trains all three anew, to
    fit each other. A cascade of stages that are fitted already is ready as it is: the prescreener then keeps its own
    threshold, and the discriminator passes a positive margin.

    With a discriminator, a score is the probability of being a target, from both stages' scores. Without one it is the
    prescreener's. Each target also has one of ``label_scores``: the classifier's score for its class.

    Args:
        prescreener: Any detector, or a CFAR, whose alarms a ``Prescreener`` then clusters.
        discriminator: Any chip classifier. Of its two classes, the first in sorted order is the clutter.
        classifier: Any chip classifier. If it may reject (see ``Calibrated``), ``classes`` ends with ``unknown``.
        chip_size: The side of the chips that ``fit`` cuts. By default it follows from the training boxes.
        folds: The prescreener is trained so many more times, each without a share of the scenes. What it passes there
            trains the discriminator. Folds are left out once a quarter of ``max_candidates`` targets have been met.
        max_candidates: About the most that the discriminator is trained on.
        seed: For the folds, and for adapting a library.
    """

    tells_classes = True
    _learns_from_chips = True

    chip_side: Tensor
    gate: Tensor  # the lowest of the prescreener's scores that goes on; empty if it keeps its own threshold
    fusion: Tensor  # [4]: the weights of the two stages' scores in a logit, and its bias; see `fused`
    nms_distance: Tensor  # pixels; chips whose centres are nearer show one target
    threshold: Tensor
    unknown_below: Tensor  # a target whose best class scores less is unknown

    def __init__(
        self,
        prescreener: Detector | CFAR,
        discriminator: Step | None = None,
        classifier: Step | None = None,
        chip_size: int | None = None,
        folds: int = 3,
        max_candidates: int = 3000,
        seed: int = 0,
    ) -> None:
        super().__init__()
        prescreener = Prescreener(prescreener) if isinstance(prescreener, CFAR) else prescreener
        self.prescreener = check_component("prescreener", prescreener, Detector)
        self.discriminator = _chip_stage("discriminator", discriminator)
        self.classifier = _chip_stage("classifier", classifier)
        self.chip_size = None if chip_size is None else check_int("chip_size", chip_size, 16, MAX_SIDE)
        self.folds = check_int("folds", folds, 2, most=MAX_COUNT)
        self.max_candidates = check_int("max_candidates", max_candidates, 100)
        self.seed = check_int("seed", seed, 0)
        later = [name for name in ("discriminator", "classifier") if getattr(self, name) is not None]
        self.stage_names = ["prescreener", *later]
        self._declare("chip_side", "gate", "fusion", "nms_distance", "threshold", "unknown_below")
        self.to(self.prescreener.max_extent.device)
        if self.prescreener.is_fitted() and all(getattr(self, name).fitted_input.dim() > 1 for name in later):
            self._join_fitted_stages()
            self.notes |= _shared_reading(self.prescreener, [getattr(self, name) for name in later])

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
        """Train all the stages. It takes the arguments of ``Detector.fit``, and a library of chips.

        Args:
            images: The scenes. They are gone through several times, so those of an iterator are held in memory.
            chips: A ``ChipSet``. Its gain and pixel size are adapted to the scenes', which then need no ``labels``.
                What disagreed is logged, and kept in ``notes["library"]``. The scenes need no ``boxes`` either: a
                ``LibraryDetector`` then finds the chips' likes in them, and the other stages learn from what it found.
                It is quickest as the prescreener itself, with no discriminator.
        """
        return self._fit_on(with_chips(images, boxes, labels, outlines, ignored, chips))

    def learn(self, scenes: TrainingSet) -> None:
        if self.classifier is not None:
            require_classes(scenes)
        elif scenes.library is not None and scenes.has_boxes():
            raise InputError("A library of chips trains the classifier, and this cascade has none. Leave it out.")
        scenes.repeatable()
        scenes.contents()  # once, for all the subsets
        is_taught = not scenes.has_boxes() and isinstance(self.prescreener, LibraryDetector)
        if not scenes.has_boxes():
            scenes = self._labelled_by_library(scenes)
        side = self.chip_size or _chip_side(scenes.boxes())
        if not is_taught:
            self.prescreener._fit_on(scenes.of(range(len(scenes.targets)), with_classes=self.classifier is None))
        self.notes.pop("library", None)
        if self.classifier is not None and (notes := fit_classifier(self.classifier, scenes, side, self.seed)):
            self.notes["library"] = notes
            for note in notes:
                log.warning("%s", note)
        learnt = None
        if self.discriminator is not None:
            learnt = fit_discriminator(
                self.discriminator, self.prescreener, scenes, side, self.folds, self.max_candidates, self.seed
            )
        self._join_fitted_stages(learnt)
        if scenes.library is not None:
            self.fingerprints = joined(self.fingerprints, library_fingerprints(scenes.library))

    def _labelled_by_library(self, scenes: TrainingSet) -> TrainingSet:
        """Fit a ``LibraryDetector``, which is the prescreener if that is one, and box the scenes' targets with it."""
        is_own = isinstance(self.prescreener, LibraryDetector)
        finder = self.prescreener if is_own else LibraryDetector(seed=self.seed).to(self.prescreener.max_extent.device)
        self.notes["label"] = finder._fit_on(scenes).notes["label"]
        needs_clutter = not is_own or self.discriminator is not None
        if needs_clutter or self.classifier is not None:
            labelled = scenes.with_targets(finder.search)
            if len(labelled.boxes()) >= _FEWEST_FOUND:
                return labelled
        if needs_clutter:
            raise InputError(
                f"Under {_FEWEST_FOUND} targets like the chips were found in the scenes, which is too few to train "
                "these stages. Keep the default prescreener (in Python, a LibraryDetector with no discriminator)."
            )
        return pasted_library(scenes, self.seed)  # which still shows the classifier the scenes' gain

    @torch.jit.export
    def measure(self, image: Tensor, threshold: float | None = None) -> Named:  # type: ignore[override]
        found = self._check_and_search(image, threshold)
        boxes, scores, classes, lengths, widths, headings = as_found(found)
        return Named(boxes, scores, classes, lengths, widths, headings, found.label_scores)

    def _refit_classifier(self, scenes: TrainingSet) -> None:
        """Fit the classifier anew, and keep what the other stages have learnt."""
        if self.classifier is not None:
            scenes.targets = [each.to(self.max_extent.device) for each in scenes.targets]
            fit_classifier(self.classifier, scenes, int(self.chip_side), self.seed)
            self._join_fitted_stages((self.gate, self.fusion, self.nms_distance, self.threshold))

    def _join_fitted_stages(self, learnt: Sequence[Tensor] | None = None) -> None:
        """Take from the stages what the cascade must know of them. ``learnt`` is what ``fit_discriminator`` gave."""
        stages = [stage for stage in (self.discriminator, self.classifier) if stage is not None]
        if any(stage.needs_phase or channel_count(stage.fitted_input) > 1 for stage in stages):
            raise InputError(
                "A cascade cuts chips of one band's amplitude, and this model takes several bands or the phase. Train "
                "it with data.band in place of data.bands, and without channels."
            )
        if any(stage.fitted_input.dim() < 3 or not stage.classes for stage in stages):
            raise InputError("A cascade's later stages must be pipelines that were fitted on labelled chips [N, H, W].")
        if self.discriminator is not None and len(self.discriminator.classes) != 2:
            names = ", ".join(self.discriminator.classes)
            raise InputError(f"A discriminator has two classes, clutter and target, and this one has {names}.")
        self.fingerprints = joined(*(each.fingerprints for each in (self.prescreener, *stages)))
        like = self.prescreener.max_extent.float()
        self.max_extent = like.sum()
        self.chip_side = like.new_tensor(max([16, *(max(stage.fitted_input.shape) for stage in stages)])).long()
        by_margin_alone = [like.new_tensor(values) for values in ([], [0.0, 1.0, 0.0, 0.0], 0.0, 0.5)]
        self.gate, self.fusion, self.nms_distance, self.threshold = learnt or by_margin_alone
        classes = (self.prescreener if self.classifier is None else self.classifier).classes
        self.unknown_below = like.new_tensor(-math.inf)
        if self.classifier is not None and (least := self.classifier.unknown_below()) is not None:
            self.unknown_below = like.new_tensor(least)
            classes = classes + names_of(self.classifier, like.new_full([1, len(classes)], -math.inf))
        self.class_names = pack(classes, like.device)
        self._restore()

    def _search_whole(self, image: Tensor, threshold: float | None) -> Instances:
        side = int(self.chip_side)
        found = self.prescreener._search_whole(image, self._first_threshold(threshold))
        if self.discriminator is not None:  # noqa: SIM102 - TorchScript skips only a test that stands alone
            if len(found) > 0:
                batches = found.boxes.split(batch_size(side, image.device))
                outputs = torch.cat(
                    [self._margins_and_centres(patches_of(image, some, side), some) for some in batches]
                )
                found = self._discriminated(found, outputs).at_least(self._last_threshold(threshold))
        if self.classifier is not None:  # noqa: SIM102 - as above
            if len(found) > 0:
                batches = found.boxes.split(batch_size(side, image.device))
                scores = torch.cat([self._class_scores(patches_of(image, some, side), some) for some in batches])
                found = self._named(found, scores)
        return found

    def _search(
        self, image: MaskedImage, tile: int, threshold: float | None, every_stage: bool = False
    ) -> Iterator[Instances]:
        """Yield each stage as soon as it is done, so that it can be timed."""
        [found] = self.prescreener._search(image, tile, self._first_threshold(threshold))
        if self.discriminator is not None:
            if every_stage:
                yield found
            if len(found):
                outputs = over_patches(image, found.boxes, int(self.chip_side), self._margins_and_centres)
                found = self._discriminated(found, outputs)
            unthresholded = found
            found = found.at_least(self._last_threshold(threshold))
        if every_stage and self.classifier is not None:
            yield found
        yield self._classified(image, found)
        if every_stage:
            if self.discriminator is None:
                [unthresholded] = self.prescreener._search(image, tile, -math.inf)
            yield self._classified(image, unthresholded)

    def _classified(self, image: MaskedImage, found: Instances) -> Instances:
        """Give each target its class, if the cascade has a classifier."""
        if self.classifier is None or len(found) == 0:
            return found
        return self._named(found, over_patches(image, found.boxes, int(self.chip_side), self._class_scores))

    def _first_threshold(self, threshold: float | None) -> float | None:
        """Return the prescreener's threshold. A given ``threshold`` is for the last stage that scores."""
        if self.discriminator is not None:
            threshold = float(self.gate) if self.gate.numel() > 0 else None
        return threshold

    def _last_threshold(self, threshold: float | None) -> float:
        return float(self.threshold) if threshold is None else threshold

    def _margins_and_centres(self, patches: Tensor, boxes: Tensor) -> Tensor:
        """Return ``[K, 3]``: the discriminator's margin, and the x and y of the centre of the chip that it saw."""
        assert self.discriminator is not None
        offsets = target_offsets(patches, boxes)
        chips = cut_chips(patches, offsets, int(self.chip_side))
        margin = margins(self.discriminator(_as_fitted(chips, self.discriminator.fitted_input), None))
        return torch.cat([margin[:, None].float(), centres(boxes) + offsets], 1)

    def _discriminated(self, found: Instances, outputs: Tensor) -> Instances:
        found = found.replace(scores=fused(found.scores, outputs[:, 0], self.fusion).float())
        order = found.ranking()
        return point_nms(found[order], outputs[order, 1:], float(self.nms_distance))

    def _class_scores(self, patches: Tensor, boxes: Tensor) -> Tensor:
        assert self.classifier is not None
        chips = centred_chips(patches, boxes, int(self.chip_side))
        return self.classifier(_as_fitted(chips, self.classifier.fitted_input), None).float()

    def _named(self, found: Instances, scores: Tensor) -> Instances:
        best, classes = scores.max(1)
        return found.replace(classes=classes.masked_fill(best < self.unknown_below, scores.shape[1]), label_scores=best)


def _chip_stage(name: str, step: Step | None) -> Pipeline | None:
    """Check a chip classifier, and return it as a pipeline, which knows the names of its classes."""
    if step is None:
        return None
    if not (isinstance(step, Step) and step.classifies):
        raise InputError(f"The {name} must be a chip classifier of sartorch, got {type(step).__name__}.")
    if step.uses_azimuth:
        raise InputError(
            f"The {name} needs azimuth, which detections lack. Wrap it in WithAzimuth, or train it with "
            "estimate_azimuth=true."
        )
    return step if isinstance(step, Pipeline) else Pipeline(step)


def _shared_reading(prescreener: Detector, stages: list[Pipeline]) -> dict[str, Any]:
    """Return the notes on how to read scenes for stages that were fitted apart: in their band, on the first's scale."""
    if any(stage.notes.get("looks_like_power") for stage in stages):
        raise InputError(
            "The chip model took its chips for amplitude, and their speckle is that of power, so it would not know the "
            "chips of a scene. Train it with data.scale=power, or with data.scale=amplitude if that is what they are."
        )
    noted = {band for stage in stages for band in [*stage.bands, stage.notes.get("band")]}
    bands = {str(band).upper() for band in (*noted, prescreener.notes.get("band")) if band is not None}
    if len(bands) > 1:
        raise InputError(f"The stages learnt from different bands: {', '.join(sorted(bands))}. Train them on one.")
    notes = {name: note for name, note in prescreener.notes.items() if name in READING_NOTES}
    return notes | {"band": next(iter(bands), None)}


def _as_fitted(chips: Tensor, fitted_input: Tensor) -> Tensor:
    """Crop the chips to the size that a stage was trained on."""
    return centre_crop(chips, fitted_input.shape[1], fitted_input.shape[2])


def _chip_side(boxes: Tensor) -> int:
    """Return a chip side that holds nearly every box and, up to 128 pixels, a usual one's shadow and ground."""
    longer = sides(boxes).amax(1)
    side = max(float(longer.quantile(0.9)), min(128, 3 * float(longer.median())))
    return min(256, 16 * math.ceil(max(32, side) / 16))
