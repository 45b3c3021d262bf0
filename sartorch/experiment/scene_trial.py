"""One detector on one set of test scenes."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch

from sartorch.core.runtime.progress import track
from sartorch.data import SceneSet
from sartorch.data.names import canonical_labels
from sartorch.data.scenes.sceneset import LabelledScene, instances_of
from sartorch.detect import Cascade, Detector, Instances
from sartorch.detect.detector import TILE
from sartorch.detect.metrics.average_precision import AveragePrecision, average_precision
from sartorch.detect.metrics.matching import detection_figures, is_ignored, match
from sartorch.detect.metrics.recognition import false_alarm_rates, naming_figures
from sartorch.detect.tiling import MaskedImage, polarisations
from sartorch.experiment.clock import clock
from sartorch.report.answers import MarkedScene
from sartorch.survey.findings import SceneFindings, detector_labels, findings_in


@dataclass
class SceneTrial:
    """A fitted detector's answers on a test set. Each list has an item for each scene."""

    metrics: dict[str, Any]
    marked: list[MarkedScene]
    ranked: list[MarkedScene]  #: likewise, with no threshold
    findings: list[SceneFindings]
    precision: AveragePrecision | None  #: None without labelled targets


@dataclass
class _Searched:
    """One test scene."""

    stages: list[MarkedScene]
    ranked: MarkedScene
    for_ap: tuple[Instances, Instances, Instances]
    findings: SceneFindings
    seconds: float
    stage_seconds: Counter[str]  #: of a cascade
    pixels: int  #: that have data
    square_metres: float  #: of those; NaN if that is not known


def try_detector(detector: Detector, scenes: SceneSet) -> SceneTrial:
    """Test on ``scenes``: the figures overall, after each stage, and on each named part of the test set."""
    spelling = canonical_labels(
        {box.label for scene in scenes for box in scene.targets + scene.ignored}, detector.classes
    )
    # Classes are not told apart where the detector has only one, or where the test set calls all by other names.
    is_named = len(detector.classes) > 1 and not set(spelling.values()).isdisjoint(detector.classes)
    searched = [
        _search(detector, scenes, scene, spelling if is_named else {}) for scene in track(scenes.scenes, "Test scenes")
    ]
    marked = [each.stages[-1] for each in searched]
    precision = average_precision([each.for_ap for each in searched])
    subsets = {}
    for subset in dict.fromkeys(subset for scene in scenes for subset in scene.subsets):
        part = [each for each in searched if subset in each.ranked.scene.subsets]
        subsets[subset] = _figures([each.stages[-1] for each in part]) | _ap_figures(
            average_precision([each.for_ap for each in part])
        )
    by_stage = _stage_figures(detector, searched)
    last = {key: value for key, value in by_stage[detector.stage_names[-1]].items() if key != "seconds"}
    pixels = sum(each.pixels for each in searched)
    square_metres = sum(each.square_metres for each in searched)
    metrics = {
        "n_test": len(scenes),
        "test_seconds": sum(each.seconds for each in searched),
        **last,
        **_ap_figures(precision),
        "stages": by_stage,
        "subsets": subsets,
        "pd": last["recall"],
        "megapixels": pixels / 1e6,
        **false_alarm_rates(last["false_alarms"], pixels, None if math.isnan(square_metres) else square_metres),
    }
    if is_named:
        metrics |= naming_figures([outcome for each in marked for outcome in each.outcomes()], detector.classes)
    return SceneTrial(
        metrics, marked, [each.ranked for each in searched], [each.findings for each in searched], precision
    )


def _search(detector: Detector, scenes: SceneSet, scene: LabelledScene, spelling: dict[str, str]) -> _Searched:
    """``spelling`` gives each label as the detector would write it, and is empty if classes are not told apart."""
    with scenes.open_scene(scene) as opened:
        start = clock()
        *stages, every = detector._trace_scene(opened)
        seconds = clock() - start
        findings = findings_in(scene.name, stages[-1], detector, opened if scene.file else None)
        stage_seconds = _stage_seconds(detector, opened) if isinstance(detector, Cascade) else Counter()
        image = MaskedImage(polarisations(opened)[0])
        height, width = image.shape
        pixels = sum(int((~strip.isnan()).sum()) for strip in image.strips(range(height), range(width)))
    pixel_area = math.prod(image.resolution or [scenes.resolution or math.nan] * 2)
    classes = [*detector.classes, *sorted(set(spelling.values()) - set(detector.classes))] if spelling else []
    targets, ignored = (
        [box._replace(label=spelling.get(box.label, box.label)) for box in boxes]
        for boxes in (scene.targets, scene.ignored)
    )
    truth = instances_of(targets, classes), instances_of(ignored, classes)

    def mark(found: Instances) -> MarkedScene:
        found = found.to(torch.device("cpu"))
        matches = match(found.boxes, truth[0].boxes)
        counted = ~is_ignored(found.boxes, matches >= 0, truth[1].boxes)
        found = found[counted]
        return MarkedScene(
            scene, [box.label for box in targets], found, detector_labels(detector, found), matches[counted]
        )

    for_ap = every if spelling else every.replace(classes=torch.zeros_like(every.classes)), *truth
    return _Searched(
        list(map(mark, stages)), mark(every), for_ap, findings, seconds, stage_seconds, pixels, pixels * pixel_area
    )


def _stage_seconds(cascade: Cascade, scene: Any) -> Counter[str]:
    """From a search of its own, since a trace also names what the threshold would drop."""
    seconds: Any = Counter()
    with torch.no_grad():
        for image in polarisations(scene):
            stages = cascade._stage_by_stage(MaskedImage(image), TILE, None)
            for name in cascade.stage_names:
                start = clock()
                next(stages)
                seconds[name] += clock() - start
    return seconds


def _figures(marked: list[MarkedScene]) -> dict[str, Any]:
    found = sum(int(each.correct.sum()) for each in marked)
    return detection_figures(found, sum(len(each.found) for each in marked), sum(len(each.truth) for each in marked))


def _ap_figures(precision: AveragePrecision | None) -> dict[str, float | None]:
    return {"ap50": None, "ap": None} if precision is None else {"ap50": precision.ap50, "ap": precision.ap}


def _stage_figures(detector: Detector, searched: list[_Searched]) -> dict[str, dict[str, Any]]:
    """Each stage's figures, with ``pc``: the share of the first stage's false alarms that are gone."""
    by_stage = {
        name: _figures([each.stages[index] for each in searched]) for index, name in enumerate(detector.stage_names)
    }
    at_first = by_stage[detector.stage_names[0]]["false_alarms"]
    for name, figures in by_stage.items():
        figures["pc"] = 1 - figures["false_alarms"] / at_first if at_first else None
        if isinstance(detector, Cascade):
            figures["seconds"] = sum(each.stage_seconds[name] for each in searched)
    return by_stage
