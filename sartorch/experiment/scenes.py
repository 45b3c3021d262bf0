"""Fitting and testing a detector, and turning its results into the files of a run."""

import copy
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import fmean
from typing import Any, NamedTuple

import torch

from sartorch.comparison.runs import TESTED
from sartorch.core.runtime.progress import track
from sartorch.data import ChipSet, SceneSet
from sartorch.data.names import canonical_labels
from sartorch.data.protocols.copies import contents_of
from sartorch.data.sceneset import LabelledScene
from sartorch.detect import Cascade, DenseDetector, Detector, Instances, TrainingSet
from sartorch.detect.evaluation import (
    AveragePrecision,
    average_precision,
    detection_figures,
    false_alarm_rates,
    is_ignored,
    match,
    naming_figures,
)
from sartorch.detect.tiling import MaskedImage, polarisations
from sartorch.experiment.metrics import clock
from sartorch.experiment.outcome import FILE_LIST, PICTURE, Outcome, closing_metrics, file_list, tested_scenes
from sartorch.io.geo.frames import DataFrame
from sartorch.io.geo.layers import frame_csv
from sartorch.report.scenes import MarkedScene, found_page, scene_page
from sartorch.report.search import named_picture
from sartorch.survey.targets import as_frame, detector_labels, joined

_ONLY_CHIPS = (
    "It was tested on chips, which tell little of its misses and false alarms in a scene. To search scenes with chips "
    "alone, train with experiment=atr data.root=SCENES data.chips=CHIPS; those scenes need no boxes."
)


class _Search(NamedTuple):
    """A detector's search of one scene."""

    stages: list[Instances]  #: the detections after each stage, and last those with no threshold
    frame: DataFrame  #: the last stage's detections as rows
    seconds: dict[str, float]  #: by stage
    pixels: int  #: how many have data
    square_metres: float  #: their area; NaN if the resolution is not known


class _Marks(NamedTuple):
    """A search's detections, matched to the scene's labels. Those in ignored boxes are left out."""

    stages: list[MarkedScene]  #: the detections after each stage
    ranked: MarkedScene  #: the detections with no threshold
    for_ap: tuple[Instances, Instances, Instances]  #: all those, the targets and the ignored boxes


class SceneTrial(NamedTuple):
    """A fitted detector's results on a test set. Each list has an item for each scene."""

    metrics: dict[str, Any]
    searches: list[_Search]
    marks: list[_Marks]
    precision: AveragePrecision | None  #: None without labelled targets


def try_detector(detector: Detector, scenes: SceneSet, done: dict[str, _Search] | None = None) -> SceneTrial:
    """Test a fitted detector, and return its figures overall, after each stage, and on each subset of the scenes.

    The searches that are ``done``, by the scene's name, are not repeated.
    """
    spelling = _class_spelling(detector, scenes)
    searches = [
        (done or {}).get(scene.name) or _search(detector, scenes, scene)
        for scene in track(scenes.scenes, "Test scenes")
    ]
    marks = [_marked(detector, scene, search, spelling) for scene, search in zip(scenes, searches, strict=True)]
    precision = average_precision([each.for_ap for each in marks])

    stages = {name: _figures(marks, stage) for stage, name in enumerate(detector.stage_names)}
    at_first = stages[detector.stage_names[0]]["false_alarms"]
    for name, figures in stages.items():
        figures["pc"] = 1 - figures["false_alarms"] / at_first if at_first else None  # the share that are gone
        if isinstance(detector, Cascade):
            figures["seconds"] = sum(each.seconds[name] for each in searches)
    final = {key: value for key, value in stages[detector.stage_names[-1]].items() if key != "seconds"}

    subsets = {}  # such as inshore and offshore
    for name in dict.fromkeys(name for scene in scenes for name in scene.subsets):
        part = [each for each in marks if name in each.ranked.scene.subsets]
        subsets[name] = _figures(part) | _ap_figures(average_precision([each.for_ap for each in part]))

    pixels, square_metres = sum(each.pixels for each in searches), sum(each.square_metres for each in searches)
    metrics = {
        "n_test": len(scenes),
        "test_seconds": sum(sum(each.seconds.values()) for each in searches),
        **final,
        **_ap_figures(precision),
        "stages": stages,
        "subsets": subsets,
        "pd": final["recall"],
        "megapixels": pixels / 1e6,
        **false_alarm_rates(final["false_alarms"], pixels, None if math.isnan(square_metres) else square_metres),
    }
    if spelling:
        metrics |= naming_figures([pair for each in marks for pair in each.stages[-1].outcomes()], detector.classes)
    return SceneTrial(metrics, searches, marks, precision)


def _class_spelling(detector: Detector, scenes: SceneSet) -> dict[str, str]:
    """Map each label of the test set to the detector's spelling of it. The map is empty if classes are not scored.

    They are not where the detector has only one class, or where the test set has none of the detector's.
    """
    labels = {name for scene in scenes for name in scene.targets.names + scene.ignored.names}
    spelling = canonical_labels(labels, detector.classes)
    shares_classes = not set(spelling.values()).isdisjoint(detector.classes)
    return spelling if len(detector.classes) > 1 and shares_classes else {}


def _search(detector: Detector, scenes: SceneSet, scene: LabelledScene) -> _Search:
    stages, times = {}, []

    def keep(name: str, found: Instances) -> None:
        stages[name] = found
        times.append(clock())

    with scenes.open_scene(scene) as opened:
        times.append(clock())
        detector.search(opened, on_stage=keep)
        frame = as_frame(scene.name, stages[detector.stage_names[-1]], detector, opened if scene.file else None)
        image = MaskedImage(polarisations(opened)[0])
        height, width = image.shape
        pixels = sum(int((~strip.isnan()).sum()) for strip in image.strips(range(height), range(width)))
        square_metres = pixels * math.prod(image.resolution or [scenes.resolution or math.nan] * 2)
    seconds = {name: end - start for name, (start, end) in zip(stages, pairwise(times), strict=True)}
    return _Search(list(stages.values()), frame, seconds, pixels, square_metres)


def _marked(detector: Detector, scene: LabelledScene, search: _Search, spelling: dict[str, str]) -> _Marks:
    """Match each stage's detections to the scene's labels, as ``spelling`` renames them."""
    *after_stages, ranked = search.stages
    classes = [*detector.classes, *sorted(set(spelling.values()) - set(detector.classes))] if spelling else []
    labels = scene.targets.renamed(spelling)
    targets = labels.numbered(classes)
    ignored = scene.ignored.renamed(spelling).numbered(classes)

    def mark(found: Instances) -> MarkedScene:
        found = found.to(torch.device("cpu"))
        matches = match(found.boxes, targets.boxes)
        counted = ~is_ignored(found.boxes, matches >= 0, ignored.boxes)
        found = found[counted]
        return MarkedScene(scene, labels.names, found, detector_labels(detector, found), matches[counted])

    scored = ranked if spelling else ranked.replace(classes=torch.zeros_like(ranked.classes))
    return _Marks([mark(found) for found in after_stages], mark(ranked), (scored, targets, ignored))


def _figures(marks: list[_Marks], stage: int = -1) -> dict[str, Any]:
    marked = [each.stages[stage] for each in marks]
    hits = sum(int(each.correct.sum()) for each in marked)
    return detection_figures(hits, sum(len(each.found) for each in marked), sum(len(each.truth) for each in marked))


def _ap_figures(precision: AveragePrecision | None) -> dict[str, float | None]:
    return {"ap50": None, "ap": None} if precision is None else {"ap50": precision.ap50, "ap": precision.ap}


def fit_detector(detector: Detector, scenes: SceneSet, library: ChipSet | None = None) -> dict[str, Any]:
    """Fit a detector, and return ``n_train`` and ``fit_seconds``. A cascade also learns from the chip ``library``."""
    start = clock()
    training = _training_set(scenes, library)
    detector._fit_on(training)
    if training.has_boxes():  # or else the library has named the targets
        detector.notes["label"] = training.classes[0] if len(training.classes) == 1 else "target"
    if library:
        detector.notes["n_chips"] = len(library)
    if any(isinstance(part, DenseDetector) and part.start is not None for part in detector.modules()):
        detector.notes["fine_tuned"] = True
    return {"n_train": len(scenes), "fit_seconds": clock() - start}


def _training_set(scenes: SceneSet, library: ChipSet | None) -> TrainingSet:
    training = scenes._training_set()
    training._contents = contents_of(scenes)
    if library is not None:
        spelling = canonical_labels(library.labels, training.classes)
        training.library = library.of(replace(chip, label=spelling[chip.label]) for chip in library)
    return training


def with_library(cascade: Cascade, scenes: SceneSet, library: ChipSet) -> Cascade:
    """Return a copy of a fitted cascade whose classifier has learnt from this library in place of its own."""
    twin = copy.deepcopy(cascade)
    twin._refit_classifier(_training_set(scenes, library))
    return twin


def left_out(given: SceneSet, test: SceneSet) -> tuple[dict[str, Any], list[str]]:
    """Count the scenes and the further targets of ``given`` that ``test`` lacks, and return a note on them too."""
    kept = {scene.name: scene for scene in test}
    scenes = [scene.name for scene in given if scene.name not in kept]
    targets = {scene.name: len(scene.targets) - len(kept[scene.name].targets) for scene in given if scene.name in kept}
    counts, notes = {}, []
    if scenes:
        counts["n_copies"] = len(scenes)
        notes.append(f"{len(scenes)} scenes, such as {scenes[0]}, are training scenes or copies of them, and left out.")
    if any(targets.values()):
        counts["n_copied_targets"] = sum(targets.values())
        example = next(name for name, count in targets.items() if count)
        notes.append(f"{sum(targets.values())} targets, such as in {example}, were learnt from, and are ignored.")
    return counts, notes


def scene_outcome(
    detector: Detector,
    scenes: SceneSet,
    about: dict[str, Any],
    notes: list[str],
    train: Sequence[LabelledScene] = (),
    given: SceneSet | None = None,
    flattered: Detector | None = None,
) -> Outcome:
    """Test a detector on ``scenes``, and return the files of its run.

    The metrics begin with ``about``. The scenes in ``train`` are only listed, as are the ``given`` test scenes that
    were left out. A ``flattered`` detector is tested on all the ``given`` ones, for the figures with copies.
    """
    notes = scenes.unreadable.notes() + notes
    trial = try_detector(detector, scenes)
    if scenes.are_chips:
        trial = trial._replace(metrics=_chip_figures(trial))
        notes.append(_ONLY_CHIPS)
    elif flattered is not None and given is not None:
        done = {scene.name: search for scene, search in zip(scenes, trial.searches, strict=True)}
        figures = try_detector(flattered, given, done if flattered is detector else None).metrics
        about = about | {f"{key}_with_copies": figures[key] for key in ("f1", "pcc") if key in figures}
        about["with_copies"] = figures
    if tuning := _fine_tuning(detector, scenes, trial.metrics):
        about = about | {"start": {key: before for key, (before, _) in tuning.items()}}
    if losses := _changes(tuning, losses_only=True):
        notes.append(
            f"The fine-tuned model is worse than its start on the test scenes: {losses}. "
            "Keep the starting model, label more scenes, or lower trainer.learning_rate."
        )
    metrics = about | trial.metrics | closing_metrics(notes, scenes.unreadable, detector.notes.get("library", []))
    headline = _headline(metrics, isinstance(detector, Cascade)) + _copies_clause(metrics)
    if tuning:
        headline += f"; fine-tuning took {_changes(tuning)}"
    marked, ranked = [each.stages[-1] for each in trial.marks], [each.ranked for each in trial.marks]
    page = scene_page(metrics, headline, detector, scenes, marked, ranked, trial.precision)
    tested = {scene.name for scene in scenes}
    copies = [scene for scene in given or [] if scene.name not in tested]
    files = {
        "detections.csv": frame_csv(joined([each.frame for each in trial.searches])),
        FILE_LIST: file_list(train, scenes, copies, scenes.unreadable),
        TESTED: tested_scenes(detector, scenes, marked, train),
    }
    if isinstance(detector, Cascade):
        with scenes.open(scenes.scenes[0]) as image:
            files[PICTURE] = named_picture(image, trial.searches[0].frame)
    return Outcome(detector, headline, metrics, page, files)


def found_outcome(cascade: Cascade, scenes: SceneSet, about: dict[str, Any]) -> Outcome:
    """Search scenes that have no boxes, and return the files of a run that has counts and pictures, and no score."""
    frames = []
    for scene in track(scenes.scenes, "Searching the scenes"):
        with scenes.open_scene(scene) as opened:
            frames.append(as_frame(scene.name, cascade.search(opened), cascade, opened if scene.file else None))
    targets = joined(frames)
    notes = [
        *scenes.unreadable.notes(),
        "No scene has boxes, so misses and false alarms cannot be counted. Look at the detections, or put some "
        "labelled scenes into a folder named test.",
    ]
    counts = {"n_detections": len(targets), "detections_by_class": dict(Counter(targets["label"]).most_common())}
    metrics = about | counts | closing_metrics(notes, scenes.unreadable, cascade.notes.get("library", []))
    headline = f"found {len(targets)} targets like the {about['n_chips']} chips in {len(scenes)} scenes with no boxes"
    files = {"detections.csv": frame_csv(targets), FILE_LIST: file_list(scenes, [], [], scenes.unreadable)}
    scene, frame = max(zip(scenes, frames, strict=True), key=lambda pair: len(pair[1]))
    with scenes.open(scene) as image:
        files[PICTURE] = named_picture(image, frame)
    return Outcome(cascade, headline, metrics, found_page(metrics, headline, scenes, frames), files)


def _chip_figures(trial: SceneTrial) -> dict[str, Any]:
    """Return the figures that chips can give. ``pf`` is the share of the clutter chips that have a detection."""
    alarmed = [len(each.stages[-1].found) > 0 for each in trial.marks if not each.ranked.truth]
    kept = ("n_test", "test_seconds", "found", "n_targets", "pd", "pcc")
    of_clutter = {"n_clutter": len(alarmed), "alarmed": sum(alarmed), "pf": fmean(alarmed) if alarmed else None}
    return {key: trial.metrics[key] for key in kept if key in trial.metrics} | of_clutter


def _headline(metrics: dict[str, Any], is_cascade: bool) -> str:
    if "n_clutter" in metrics:
        text = "a detection in {found} of {n_targets} target chips and {alarmed} of {n_clutter} clutter chips"
        text += "; not tested on scenes"
    elif is_cascade and metrics.get("pcc") is not None:
        text = "named F1 {named_f1:.3f}, Pd {pd:.3f}, Pcc {pcc:.3f}, {false_alarms_per_mpx:.2f} false alarms per Mpx"
        text += " on {n_test} test scenes"
    else:
        text = "F1 {f1:.3f}, precision {precision:.3f}, recall {recall:.3f} on {n_test} test scenes"
        text += "; by IoU, AP50 {ap50:.3f} and AP {ap:.3f}" if metrics["ap"] is not None else ""
        text += "; named F1 {named_f1:.3f}" if "named_f1" in metrics else ""
    return text.format(**metrics)


def _copies_clause(metrics: dict[str, Any]) -> str:
    """Say what was left out as learnt, and what the figures would be with it."""
    kinds = {"n_copies": "scenes", "n_copied_targets": "targets", "n_library_copies": "library chips"}
    counts = " and ".join(f"{metrics[key]} {kind}" for key, kind in kinds.items() if key in metrics)
    titles = {"f1_with_copies": "F1", "pcc_with_copies": "Pcc"}
    figures = ", ".join(f"{title} {metrics[key]:.3f}" for key, title in titles.items() if metrics.get(key) is not None)
    text = f"; left out as both learnt and tested: {counts}" if counts else ""
    return f"{text} ({figures} with them)" if figures else text


def _fine_tuning(detector: Detector, scenes: SceneSet, metrics: dict[str, Any]) -> dict[str, tuple[float, float]]:
    """Return each figure before and after fine-tuning, by testing the starting model on the same scenes.

    ``metrics`` are the detector's on ``scenes``. The result is empty unless it, or its prescreener, has a ``start``.
    AP is left out where the two do not have the same classes.
    """
    tuned = detector.prescreener if isinstance(detector, Cascade) else detector
    if not isinstance(tuned, DenseDetector) or tuned.start is None or scenes.are_chips:
        return {}
    before = try_detector(copy.deepcopy(tuned.start).to(tuned.max_extent.device), scenes).metrics
    after = metrics if tuned is detector else try_detector(tuned, scenes).metrics
    keys = ["f1", "precision", "recall"]
    if after["ap"] is not None and ("named_f1" in before) == ("named_f1" in after):
        keys += ["ap50", "ap"]
    return {key: (before[key], after[key]) for key in keys}


def _changes(tuning: dict[str, tuple[float, float]], losses_only: bool = False) -> str:
    """Describe how fine-tuning changed F1 and AP50."""
    return " and ".join(
        f"{key.upper()} from {before:.3f} to {after:.3f}"
        for key, (before, after) in tuning.items()
        if key in ("f1", "ap50") and (after < before or not losses_only)
    )
