"""Training and testing a detector."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from sartorch.data import ChipSet, SceneSet
from sartorch.data.names import canonical_labels
from sartorch.data.scenes.sceneset import LabelledScene
from sartorch.detect import Cascade, Detector
from sartorch.experiment.clock import clock
from sartorch.experiment.file_list import FILE_LIST, file_list
from sartorch.experiment.fine_tuning import fine_tuning_of
from sartorch.experiment.outcome import PICTURE, Outcome
from sartorch.experiment.scene_trial import try_detector
from sartorch.report.scene_pictures import named_picture
from sartorch.report.scenes import scene_page
from sartorch.survey.targets import Targets, as_csv

log = logging.getLogger(__name__)


def fit_detector(detector: Detector, scenes: SceneSet, library: ChipSet | None = None) -> dict[str, Any]:
    """Fit, and return ``n_train`` and ``fit_seconds``. A cascade's classifier also learns from the ``library``."""
    start = clock()
    training = scenes._training_set()
    classes = training.classes
    if library is not None:
        spelling = canonical_labels(library.labels, classes)
        training.library = library.of(replace(chip, label=spelling[chip.label]) for chip in library)
    detector._fit_on(training)
    detector.notes["label"] = classes[0] if len(classes) == 1 else "target"
    return {"n_train": len(scenes), "fit_seconds": clock() - start}


def scene_outcome(
    detector: Detector, scenes: SceneSet, about: dict[str, Any], notes: list[str], train: Iterable[LabelledScene] = ()
) -> Outcome:
    """Test on ``scenes``, for a run folder whose metrics begin with ``about``. ``train`` are only listed."""
    notes = scenes.unreadable.notes() + notes
    trial = try_detector(detector, scenes)
    if tuning := fine_tuning_of(detector, scenes, trial.metrics):
        about = about | {"start": tuning.before}
        notes += tuning.warnings()
    for note in notes:
        log.warning("%s", note)
    notes += detector.notes.get("library", [])  # which training has logged
    metrics: dict[str, Any] = about | trial.metrics | {"n_unreadable": len(scenes.unreadable.reasons), "notes": notes}
    headline = _headline(metrics, isinstance(detector, Cascade)) + (f"; {tuning.summary()}" if tuning else "")
    page = scene_page(metrics, headline, detector, scenes, trial.marked, trial.ranked, trial.precision)
    files = {"detections.csv": as_csv(Targets(trial.findings)), FILE_LIST: file_list(train, scenes, scenes.unreadable)}
    if isinstance(detector, Cascade):
        with scenes.open(scenes.scenes[0]) as image:
            files[PICTURE] = named_picture(image, trial.findings[0].findings)
    return Outcome(detector, headline, metrics, page, files)


def _headline(metrics: dict[str, Any], is_cascade: bool) -> str:
    if is_cascade and metrics.get("pcc") is not None:
        return (
            "named F1 {named_f1:.3f}, Pd {pd:.3f}, Pcc {pcc:.3f}, {false_alarms_per_mpx:.2f} false alarms per Mpx on "
            "{n_test} test scenes"
        ).format(**metrics)
    headline = "F1 {f1:.3f}, precision {precision:.3f}, recall {recall:.3f} on {n_test} test scenes".format(**metrics)
    if metrics["ap"] is not None:
        headline += "; by IoU, AP50 {ap50:.3f} and AP {ap:.3f}".format(**metrics)
    if "named_f1" in metrics:
        headline += "; named F1 {named_f1:.3f}".format(**metrics)
    return headline
