"""Training and testing a detector."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch

from sartorch.core.runtime.progress import track
from sartorch.data import SceneSet
from sartorch.data.scenes.sceneset import LabelledScene, corners_of
from sartorch.detect import Detections, Detector, Found
from sartorch.detect.ignored import is_excused
from sartorch.detect.metrics.average_precision import AveragePrecision, Ranked, average_precision
from sartorch.detect.metrics.matching import detection_figures, hits
from sartorch.experiment.clock import clock
from sartorch.experiment.file_list import FILE_LIST, file_list
from sartorch.experiment.outcome import Outcome
from sartorch.io.image import Image
from sartorch.io.labels.box import outline_of
from sartorch.report.scenes import MarkedScene, scene_page
from sartorch.survey.findings import SceneFindings, findings_in
from sartorch.survey.naming import detector_labels
from sartorch.survey.targets import Targets, as_csv

log = logging.getLogger(__name__)

# Of the stages that ``Detector.stages`` names.
_FIRST = "prescreening"
_LAST = "fine"


@dataclass
class SceneTrial:
    """A fitted detector's answers on a test set."""

    metrics: dict[str, Any]
    marked: list[MarkedScene]
    findings: list[SceneFindings]
    precision: AveragePrecision | None  #: None without labelled targets


def fit_detector(detector: Detector, scenes: SceneSet) -> dict[str, Any]:
    """Fit, and return ``n_train`` and ``fit_seconds``."""

    def images() -> Iterator[Any]:
        for scene in track(scenes.scenes, "Training scenes"):
            with scenes.open(scene) as image:
                yield image

    start = clock()
    detector.fit(
        images(),
        [scene.boxes for scene in scenes],
        labels=[[box.label for box in scene.targets] for scene in scenes],
        outlines=[[outline_of(box) for box in scene.targets] for scene in scenes],
        ignored=[corners_of(scene.ignored) for scene in scenes],
    )
    labels = {box.label for scene in scenes for box in scene.targets}
    detector.notes["label"] = labels.pop() if len(labels) == 1 else "target"
    return {"n_train": len(scenes), "fit_seconds": clock() - start}


def try_detector(detector: Detector, scenes: SceneSet) -> SceneTrial:
    """Test on ``scenes``: the figures overall, after each stage, and on each named part of the test set."""
    stage_counts: dict[str, Counter[str]] = defaultdict(Counter)
    subset_counts: dict[str, Counter[str]] = defaultdict(Counter)
    marked = []
    findings = []
    ranked = {}
    class_numbers = _class_numbers(detector, scenes)
    seconds = 0.0
    for scene in track(scenes.scenes, "Test scenes"):
        with scenes.open(scene) as image:
            start = clock()
            stages, found, every = detector.trace(image)
            seconds += clock() - start
            locate = image.source.locate if isinstance(image, Image) else None
            findings.append(findings_in(scene.name, found, detector_labels(detector, found), locate))
        ranked[scene] = _ranked(scene, every, class_numbers)
        after = {stage: _mark(scene, left) for stage, left in stages.items()}
        for stage in stages:
            stage_counts[stage].update(_counts(after[stage]))
        for subset in scene.subsets:
            subset_counts[subset].update(_counts(after[_LAST]))
        marked.append(after[_LAST])

    by_stage = _stage_figures(stage_counts)
    precision = average_precision(list(ranked.values()))
    subsets = {}
    for subset, counts in subset_counts.items():
        of_subset = average_precision([each for scene, each in ranked.items() if subset in scene.subsets])
        subsets[subset] = detection_figures(**counts) | _overlap_figures(of_subset)
    metrics = {
        "n_test": len(scenes),
        "test_seconds": seconds,
        **by_stage[_LAST],
        **_overlap_figures(precision),
        "stages": by_stage,
        "subsets": subsets,
    }
    return SceneTrial(metrics, marked, findings, precision)


def scene_outcome(
    detector: Detector, scenes: SceneSet, about: dict[str, Any], notes: list[str], train: Iterable[LabelledScene] = ()
) -> Outcome:
    """Test on ``scenes``, for a run folder whose metrics begin with ``about``. ``train`` are only listed."""
    notes = scenes.unreadable.notes() + notes
    trial = try_detector(detector, scenes)
    for note in notes:
        log.warning("%s", note)
    metrics: dict[str, Any] = about | trial.metrics | {"n_unreadable": len(scenes.unreadable.reasons), "notes": notes}
    headline = "F1 {f1:.3f}, precision {precision:.3f}, recall {recall:.3f} on {n_test} test scenes".format(**metrics)
    if trial.precision is not None:
        headline += "; by overlap, AP50 {ap50:.3f} and AP {ap:.3f}".format(**metrics)
    page = scene_page(metrics, headline, detector, scenes, trial.marked, trial.precision)
    return Outcome(
        detector,
        headline,
        metrics,
        page,
        {"detections.csv": as_csv(Targets(trial.findings)), FILE_LIST: file_list(train, scenes, scenes.unreadable)},
    )


def _class_numbers(detector: Detector, scenes: SceneSet) -> dict[str, int] | None:
    """A number for each class, the detector's first. None if classes are not to be told apart.

    They are not where the detector has only one, or where the test set calls all its targets by other names.
    """
    known = getattr(detector, "classes", [])
    labels = {box.label for scene in scenes for box in scene.targets + scene.ignored}
    if len(known) < 2 or labels.isdisjoint(known):
        return None
    return {label: number for number, label in enumerate([*known, *sorted(labels - set(known))])}


def _ranked(scene: LabelledScene, found: Found, class_numbers: dict[str, int] | None) -> Ranked:
    labels = scene.targets + scene.ignored
    true_classes = [class_numbers[box.label] if class_numbers else 0 for box in labels]
    crowds = torch.arange(len(labels)) >= len(scene.targets)
    classes = found.classes if class_numbers else torch.zeros_like(found.classes)
    return Ranked(
        found.boxes, found.scores, classes, corners_of(labels), torch.tensor(true_classes, dtype=torch.long), crowds
    )


def _overlap_figures(precision: AveragePrecision | None) -> dict[str, float | None]:
    return {"ap50": None, "ap": None} if precision is None else {"ap50": precision.ap50, "ap": precision.ap}


def _mark(scene: LabelledScene, found: Detections) -> MarkedScene:
    correct = hits(found.boxes, scene.boxes)
    counted = ~is_excused(found.boxes, correct, corners_of(scene.ignored))
    return MarkedScene(scene, found.boxes.cpu()[counted], correct[counted])


def _counts(marked: MarkedScene) -> dict[str, int]:
    """The arguments of ``detection_figures``."""
    return {"found": int(marked.correct.sum()), "detections": len(marked.boxes), "targets": len(marked.scene.targets)}


def _stage_figures(stage_counts: dict[str, Counter[str]]) -> dict[str, dict[str, Any]]:
    """Each stage's figures, with ``pc``: the share of the first stage's false alarms that are gone."""
    by_stage = {stage: detection_figures(**counts) for stage, counts in stage_counts.items()}
    at_first = by_stage[_FIRST]["false_alarms"]
    for figures in by_stage.values():
        figures["pc"] = 1 - figures["false_alarms"] / at_first if at_first else None
    return by_stage
