"""Jeong's detector on a study's scenes, which are prescreened once for all the classifiers that are tried on them."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from sartorch.classify.scores import margins
from sartorch.core import Step
from sartorch.core.runtime.progress import track
from sartorch.data.sceneset import LabelledScene
from sartorch.detect import Instances, TwoStageDetector
from sartorch.detect.boxes.instances import UNSCORED, concatenate
from sartorch.detect.boxes.nms import polarisation_nms
from sartorch.detect.cfar.prescreener import AlarmClusters
from sartorch.detect.cfar.two_stage import describe
from sartorch.detect.evaluation import hits, is_ignored
from sartorch.detect.tiling import MaskedImage, Tile, polarisations
from sartorch.errors import InputError
from sartorch.experiment.build import build_detector
from sartorch.experiment.config import plain
from sartorch.features import PCA, OverlapSelection
from sartorch.papers.study import Study

PRESCREENING, COARSE, FINE = range(3)  #: the stages, in the order of the detector's ``stage_names``

T = TypeVar("T")


class TileClusters(NamedTuple):
    """The ``K`` clusters of one tile."""

    tile: Tile
    found: AlarmClusters  #: its alarms and pixels are empty, unless the scene is to be drawn
    features: Tensor | None  #: of those that passed the coarse step, if any did
    seconds: tuple[float, float]  #: what the tile takes with the coarse step, and without it

    def stages(self, classifier: Step) -> tuple[Instances, Tensor]:
        """Return the clusters with their scores, in the scene's pixels, and ``[3, K]``: which each stage leaves."""
        scores = torch.full_like(self.found.masses, UNSCORED)
        if self.features is not None:
            scores[self.found.passed] = margins(classifier(self.features)).float()
        every = self.tile.to_scene(Instances(self.found.boxes, scores))
        own = self.tile.owns(every)
        return every, torch.stack([own, own & self.found.passed, own & (scores > 0)])


class Screened(NamedTuple):
    """What one setting of the first stages gives."""

    features: Tensor  #: of the training clusters that passed the coarse step
    labels: Tensor  #: 1 for those that are targets
    tiles: dict[str, list[list[TileClusters]]]  #: by the test scene's name, for each polarisation

    def seconds(self, scenes: Sequence[LabelledScene]) -> np.ndarray:
        """Return ``[2, scenes]``: the time with the coarse step, and without it."""
        return np.array(
            [np.sum([tile.seconds for own in self.tiles[each.name] for tile in own], 0) for each in scenes]
        ).T


class Run(NamedTuple):
    """A fitted fine step, and its results."""

    screened: Screened
    classifier: Step
    found: dict[str, list[Instances]]  #: by the test scene's name, what each stage leaves

    def counts(self, scenes: Sequence[LabelledScene], stage: int = FINE) -> np.ndarray:
        """Return ``[3, scenes]``: the hits, the false alarms and the targets, as ``sartorch train`` counts them."""
        rows = []
        for scene in scenes:
            boxes = self.found[scene.name][stage].boxes.cpu()
            correct = hits(boxes, scene.boxes)
            false = ~correct & ~is_ignored(boxes, correct, scene.ignored.boxes.float())
            rows.append([int(correct.sum()), int(false.sum()), len(scene.targets)])
        return np.array(rows).T


def part_of(classifier: Step, kind: type[T]) -> T:
    """Return the fine step's feature selection or its KL transform."""
    for step in classifier.modules():
        if isinstance(step, kind):
            return step
    raise InputError(f"Jeong's fine step has a {kind.__name__}, and detector.classifier has none. Put it back.")


class Runs:
    """Runs of the detector, which share their clusters and features where they differ in the classifier alone."""

    def __init__(self, study: Study, drawn: Sequence[LabelledScene] = ()) -> None:
        self.study = study
        self.drawn = drawn  #: the test scenes whose pixels are kept
        self._screened: dict[str, Screened] = {}

    def run(self, config: Any, columns: Sequence[int] | None = None, components: int | None = None) -> Run:
        """Fit and test a configuration. ``columns`` fixes the features that it keeps, and ``components`` their KL's."""
        detector = build_detector(config).to(self.study.device)
        if not isinstance(detector, TwoStageDetector):
            raise InputError("Jeong's paper is of the TwoStageDetector. Leave detector._target_ as it is.")
        classifier = detector.classifier
        selection, transform = part_of(classifier, OverlapSelection), part_of(classifier, PCA)
        if columns is not None:
            selection.columns = list(columns)
        if components is not None:
            transform.n_components, transform.energy = components, None
        key = repr(plain(config.detector) | {"classifier": None})
        if key not in self._screened:
            self._screened[key] = self._screen(detector)
        else:
            classifier.fit(self._screened[key].features, self._screened[key].labels)
        screened = self._screened[key]
        found = {name: _after_each_stage(tiles, classifier) for name, tiles in screened.tiles.items()}
        return Run(screened, classifier, found)

    def _screen(self, detector: TwoStageDetector) -> Screened:
        """Fit the detector, and find and measure the test scenes' clusters."""
        train, given, *_ = self.study.scenes
        training = train._training_set()
        training.targets = [each.to(self.study.device) for each in training.targets]
        screened = Screened(*detector._training_features(training), {})
        detector.classifier.fit(screened.features, screened.labels)
        for scene in track(given.scenes, "Test scenes"):
            with given.open_scene(scene) as opened:
                screened.tiles[scene.name] = [
                    [_clusters_of(detector, tile, scene in self.drawn) for tile in detector.tiles(MaskedImage(image))]
                    for image in polarisations(opened)
                ]
        return screened


def _clusters_of(detector: TwoStageDetector, tile: Tile, keep_pixels: bool) -> TileClusters:
    """Prescreen a tile and measure its clusters, and time that with and without the coarse step."""
    start = time.process_time()
    despeckled, found = detector._prescreen(tile)
    prescreening = time.process_time() - start

    def classified(wanted: Tensor) -> tuple[Tensor | None, float]:
        start, features = time.process_time(), None
        if bool(wanted.any()):
            features = describe(detector._measure(despeckled, found._replace(passed=wanted)), detector.reference)
            detector.classifier(features).cpu()  # for its time, which on a GPU ends with the copy
        return features, prescreening + time.process_time() - start

    (features, with_coarse), (_, without) = classified(found.passed), classified(torch.ones_like(found.passed))
    nothing = torch.empty(0)
    kept = found if keep_pixels else found._replace(alarms=nothing, xy=nothing, labels=nothing)
    return TileClusters(tile._replace(pixels=nothing), kept, features, (with_coarse, without))


def _after_each_stage(by_polarisation: list[list[TileClusters]], classifier: Step) -> list[Instances]:
    """Return what each stage leaves of a scene's clusters, with its tiles and its polarisations joined."""
    staged = [[tile.stages(classifier) for tile in tiles] for tiles in by_polarisation]
    return [
        polarisation_nms([concatenate([every[left[stage]] for every, left in own]).ranked() for own in staged]).found
        for stage in (PRESCREENING, COARSE, FINE)
    ]
