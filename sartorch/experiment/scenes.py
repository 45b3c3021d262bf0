"""Training and testing a detector."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch

from sartorch.core.runtime.progress import track
from sartorch.data import SceneSet
from sartorch.data.scenes.sceneset import LabelledScene, instances_of
from sartorch.detect import Detector
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.metrics.average_precision import AveragePrecision, average_precision
from sartorch.detect.metrics.matching import detection_figures, hits, is_ignored
from sartorch.detect.training_set import TrainingSet
from sartorch.experiment.clock import clock
from sartorch.experiment.file_list import FILE_LIST, file_list
from sartorch.experiment.outcome import Outcome
from sartorch.report.scenes import MarkedScene, scene_page
from sartorch.survey.findings import SceneFindings, findings_in
from sartorch.survey.naming import detector_labels
from sartorch.survey.targets import Targets, as_csv

log = logging.getLogger(__name__)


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
            with scenes.open_scene(scene) as opened:
                yield opened

    start = clock()
    classes = sorted({box.label for scene in scenes for box in scene.targets})
    targets = [instances_of(scene.targets, classes, oriented=True) for scene in scenes]
    ignored = [instances_of(scene.ignored).boxes for scene in scenes]
    detector._fit_on(TrainingSet(images(), targets, classes, ignored))
    detector.notes["label"] = classes[0] if len(classes) == 1 else "target"
    return {"n_train": len(scenes), "fit_seconds": clock() - start}


def try_detector(detector: Detector, scenes: SceneSet) -> SceneTrial:
    """Test on ``scenes``: the figures overall, after each stage, and on each named part of the test set."""
    stage_counts: dict[str, Counter[str]] = defaultdict(Counter)
    subset_counts: dict[str, Counter[str]] = defaultdict(Counter)
    marked = []
    findings = []
    ranked = {}
    classes = _classes_told_apart(detector, scenes)
    seconds = 0.0
    for scene in track(scenes.scenes, "Test scenes"):
        with scenes.open_scene(scene) as opened:
            start = clock()
            *stages, every = detector._trace_scene(opened)
            seconds += clock() - start
            labels = detector_labels(detector, stages[-1])
            findings.append(findings_in(scene.name, stages[-1], labels, opened if scene.file else None))
        every = every if classes else every.replace(classes=torch.zeros_like(every.classes))
        ranked[scene] = every, instances_of(scene.targets, classes), instances_of(scene.ignored, classes)
        after = [_mark(scene, left) for left in stages]
        for name, left in zip(detector.stage_names, after, strict=True):
            stage_counts[name].update(_counts(left))
        for subset in scene.subsets:
            subset_counts[subset].update(_counts(after[-1]))
        marked.append(after[-1])

    by_stage = _stage_figures(stage_counts)
    precision = average_precision(list(ranked.values()))
    subsets = {}
    for subset, counts in subset_counts.items():
        of_subset = average_precision([each for scene, each in ranked.items() if subset in scene.subsets])
        subsets[subset] = detection_figures(**counts) | _ap_figures(of_subset)
    metrics = {
        "n_test": len(scenes),
        "test_seconds": seconds,
        **by_stage[detector.stage_names[-1]],
        **_ap_figures(precision),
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
        headline += "; by IoU, AP50 {ap50:.3f} and AP {ap:.3f}".format(**metrics)
    page = scene_page(metrics, headline, detector, scenes, trial.marked, trial.precision)
    return Outcome(
        detector,
        headline,
        metrics,
        page,
        {"detections.csv": as_csv(Targets(trial.findings)), FILE_LIST: file_list(train, scenes, scenes.unreadable)},
    )


def _classes_told_apart(detector: Detector, scenes: SceneSet) -> list[str]:
    """The detector's classes, and then the test set's others. None if classes are not to be told apart.

    They are not where the detector has only one, or where the test set calls all its targets by other names.
    """
    labels = {box.label for scene in scenes for box in scene.targets + scene.ignored}
    if len(detector.classes) < 2 or labels.isdisjoint(detector.classes):
        return []
    return [*detector.classes, *sorted(labels - set(detector.classes))]


def _mark(scene: LabelledScene, found: Instances) -> MarkedScene:
    correct = hits(found.boxes, scene.boxes)
    counted = ~is_ignored(found.boxes, correct, instances_of(scene.ignored).boxes)
    return MarkedScene(scene, found.to(correct.device)[counted], correct[counted])


def _ap_figures(precision: AveragePrecision | None) -> dict[str, float | None]:
    return {"ap50": None, "ap": None} if precision is None else {"ap50": precision.ap50, "ap": precision.ap}


def _counts(marked: MarkedScene) -> dict[str, int]:
    """The arguments of ``detection_figures``."""
    return {"found": int(marked.correct.sum()), "detections": len(marked.found), "targets": len(marked.scene.targets)}


def _stage_figures(stage_counts: dict[str, Counter[str]]) -> dict[str, dict[str, Any]]:
    """Each stage's figures, with ``pc``: the share of the first stage's false alarms that are gone."""
    by_stage = {stage: detection_figures(**counts) for stage, counts in stage_counts.items()}
    at_first = next(iter(by_stage.values()))["false_alarms"]
    for figures in by_stage.values():
        figures["pc"] = 1 - figures["false_alarms"] / at_first if at_first else None
    return by_stage
