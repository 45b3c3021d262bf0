"""One chip model on one split."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from sartorch.classify import Calibrated
from sartorch.core import Pipeline
from sartorch.core.pipeline import names_of
from sartorch.data.chips.chipset import Chip, ChipSet
from sartorch.data.names import canonical_labels
from sartorch.data.protocols.groups import group_leakage
from sartorch.data.protocols.rejection import CLASSES
from sartorch.data.protocols.sampling import Split
from sartorch.errors import InputError
from sartorch.experiment.clock import clock
from sartorch.experiment.leaks import duplicate_chips
from sartorch.experiment.metrics import auroc, calibration_error, chip_metrics, rejection_metrics
from sartorch.report.answers import Answers
from sartorch.report.ensemble import background_notes
from sartorch.survey.models import wants_azimuth


@dataclass
class Trial:
    """A fitted model's answers on a test set."""

    model: Pipeline
    answers: Answers
    metrics: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    stressed: dict[str, Tensor] = field(default_factory=dict)  #: one chip under each stress, after a stress test
    trained_on: list[Chip] = field(default_factory=list)


def fit_and_test(model: Pipeline, split: Split, seek_copies: bool = True) -> Trial:
    """Fit ``model`` on the training side and test it on the other. ``seek_copies`` includes augmented ones."""
    split = replace(split, train=split.train.readable(), test=split.test.readable())
    _require_chips(split.train, "training", split, model)
    _require_chips(split.test, "test", split, model)
    images = split.train.images  # read before the clock starts
    duplicates = duplicate_chips(split.train, split.test, seek_copies) + group_leakage(split.train, split.test)
    start = clock()
    model.fit(images, split.train.labels, split.train.azimuth, groups=split.train.groups, bands=split.train.bands)
    seconds = clock() - start
    trial = try_model(model, split)
    trial.metrics = {"n_train": len(images), "fit_seconds": seconds, **trial.metrics}
    trial.notes += duplicates
    trial.trained_on = split.train.chips
    return trial


def try_model(model: Pipeline, split: Split) -> Trial:
    """Test a fitted model on the split's test side."""
    chips = split.test.readable()
    _require_chips(chips, "test", split, model)
    images = chips.images  # read before the clock starts
    start = clock()
    scores = model.scores(images, chips.azimuth)
    seconds = clock() - start
    spelling = canonical_labels(chips.labels, model.classes)
    truth = [spelling[label] for label in chips.labels]
    predicted = names_of(model, scores)
    answers = Answers(chips, truth, predicted, scores.cpu())

    metrics = {"n_test": len(chips), "test_seconds": seconds, **chip_metrics(truth, predicted, model.classes)}
    if model.unknown_below() is not None:
        metrics["rejected"] = _share_unknown(predicted)
    if isinstance(model[-1], Calibrated):
        metrics["calibration_error"] = _calibration_error(model.classes, answers)
    if model.classes == CLASSES:
        metrics |= rejection_metrics(metrics["confusion"])
        metrics |= _probe_metrics(model, split.probes)
    if split.confusers:
        metrics |= _confuser_metrics(
            model, split.confusers.readable(), scores, split.other_serials and split.other_serials.readable()
        )
    return Trial(model, answers, metrics, split.notes + _caveats(model, answers))


def _require_chips(chips: ChipSet, side: str, split: Split, model: Pipeline) -> None:
    """Refuse a side of a split that is empty, or lacks angles that the model needs."""
    if not len(chips):
        raise InputError(" ".join([f"The protocol leaves no {side} chips.", *split.notes, "Choose another protocol."]))
    blank = [chip.name for chip in chips if chip.azimuth is None]
    if model.uses_azimuth and blank:
        raise InputError(
            f"This model needs each chip's azimuth, and {len(blank)} have none, such as {blank[0]}. Add an azimuth "
            "column to a chips.csv, or train with estimate_azimuth=true."
        )


def _caveats(model: Pipeline, answers: Answers) -> list[str]:
    notes = background_notes(model)
    unseen = sorted(set(answers.truth) - set(model.classes))
    if unseen:
        notes.append(f"The model was not trained on {', '.join(unseen)}: those test chips all count as errors.")
    blank = int(answers.chips.azimuth.isnan().sum())
    if blank and wants_azimuth(model):
        notes.append(f"The azimuth of {blank} test chips is not given, and was estimated.")
    return notes


def _share_unknown(names: list[str]) -> float:
    return names.count("unknown") / len(names)


def _calibration_error(classes: list[str], answers: Answers) -> float:
    """Of the likeliest class, also where the model answered ``unknown``."""
    likeliest = [classes[index] for index in answers.scores.argmax(1).tolist()]
    right = [name == truth for name, truth in zip(likeliest, answers.truth, strict=True)]
    return calibration_error(answers.scores.amax(1), torch.tensor(right))


def _probe_metrics(model: Pipeline, probes: dict[str, ChipSet]) -> dict[str, Any]:
    """The false alarms on each further kind of clutter."""
    metrics: dict[str, Any] = {}
    for name, probe in probes.items():
        if not len(probe):
            continue
        scores = model.scores(probe.images, probe.azimuth.nan_to_num(0))
        false_alarms = names_of(model, scores).count("target")
        metrics[f"pf_{name}"] = false_alarms / len(probe)
        metrics[f"false_alarms_{name}"] = false_alarms
        metrics[f"n_{name}"] = len(probe)
    return metrics


def _confuser_metrics(
    model: Pipeline, confusers: ChipSet, known_scores: Tensor, other_serials: ChipSet | None
) -> dict[str, Any]:
    """How well the best score tells chips of the model's own classes from those of others."""
    scores = model.scores(confusers.images, confusers.azimuth)
    metrics = {"n_confusers": len(scores), "auroc": auroc(known_scores.amax(1), scores.amax(1))}
    if other_serials:
        relatives = model.scores(other_serials.images, other_serials.azimuth)
        metrics |= {"n_serials": len(relatives), "auroc_serials": auroc(relatives.amax(1), scores.amax(1))}
    if model.unknown_below() is not None:
        metrics["confusers_rejected"] = _share_unknown(names_of(model, scores))
    return metrics
