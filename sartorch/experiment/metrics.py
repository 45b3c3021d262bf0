"""The metrics of a chip model, and a clock for timing any model."""

import time
from collections import Counter
from collections.abc import Sequence
from statistics import fmean, pstdev
from typing import Any

import torch
from torch import Tensor

from sartorch.classify import Calibrated
from sartorch.core import Pipeline
from sartorch.data.protocols.rejection import CLASSES
from sartorch.report.chips import Answers, Roc

_CALIBRATION_BINS = 10


def accuracy(truth: Sequence[str], predicted: Sequence[str]) -> float:
    """Return the share of the predictions that are right."""
    return fmean(label == answer for label, answer in zip(truth, predicted, strict=True))


def chip_metrics(model: Pipeline, answers: Answers) -> dict[str, Any]:
    """Return the accuracies, the confusion matrix, and those further figures that suit the model.

    The matrix's rows are true classes. Names that the model lacks, such as ``unknown``, follow its classes.
    ``balanced_accuracy`` is the mean over the true classes, and ``majority`` the accuracy of answering the largest.
    """
    truth, predicted = answers.truth, answers.predicted
    names = [*model.classes, *sorted({*truth, *predicted} - set(model.classes))]
    pairs, sizes = Counter(zip(truth, predicted, strict=True)), Counter(truth)
    class_accuracy = {name: pairs[name, name] / size for name, size in sorted(sizes.items())}
    metrics: dict[str, Any] = {
        "accuracy": accuracy(truth, predicted),
        "balanced_accuracy": fmean(class_accuracy.values()),
        "majority": max(sizes.values()) / len(truth),
        "class_accuracy": class_accuracy,
        "classes": names,
        "confusion": [[pairs[row, column] for column in names] for row in names],
    }
    if model.unknown_below() is not None:
        metrics["rejected"] = predicted.count("unknown") / len(predicted)
    if isinstance(model[-1], Calibrated):
        metrics["calibration_error"] = _calibration_error(model.classes, answers)
    if model.classes == CLASSES:
        found, false_alarms = pairs["target", "target"], pairs["clutter", "target"]
        metrics |= {
            "pd": found / sizes["target"] if sizes["target"] else None,
            "pf": false_alarms / sizes["clutter"] if sizes["clutter"] else None,
            "found": found,
            "n_targets": sizes["target"],
            "false_alarms": false_alarms,
            "n_clutter": sizes["clutter"],
        }
    return metrics


def _calibration_error(classes: list[str], answers: Answers) -> float:
    """Return the expected calibration error: the mean gap between confidence and accuracy, in bins of confidence.

    The likeliest class counts, also where the model answered ``unknown``.
    """
    confidence, likeliest = answers.scores.max(1)
    right = torch.tensor(
        [classes[index] == truth for index, truth in zip(likeliest.tolist(), answers.truth, strict=True)]
    )
    bins = (confidence * _CALIBRATION_BINS).long().clamp(0, _CALIBRATION_BINS - 1)
    excess = confidence.new_zeros(_CALIBRATION_BINS).index_add_(0, bins, confidence - right.float())
    return float(excess.abs().sum() / len(right))


def over_repeats(repeats: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Merge the metrics of a protocol's repeats.

    Each float that several have becomes a mean and gains a ``_std``. Counts, tables and times are the first repeat's,
    and ``repeats`` lists every repeat's numbers.
    """
    merged = dict(repeats[0])
    if len(repeats) == 1:
        return merged
    for name, value in repeats[0].items():
        if isinstance(value, float) and len(values := [each[name] for each in repeats if name in each]) > 1:
            merged |= {name: fmean(values), f"{name}_std": pstdev(values)}
    by_class = [each["class_accuracy"] for each in repeats]
    merged["class_accuracy"] = {name: fmean(each[name] for each in by_class if name in each) for name in by_class[0]}
    merged["repeats"] = [
        {key: value for key, value in each.items() if isinstance(value, int | float)} for each in repeats
    ]
    return merged


def roc(positive: Tensor, negative: Tensor) -> Roc:
    """Return the ROC curve of the scores of positives and negatives, starting where none passes.

    torchmetrics is not used: it takes a sigmoid of scores outside [0, 1], which ties the large ones, and its import
    takes seconds.
    """
    thresholds = torch.cat([positive, negative]).unique().flip(0)

    def share_passing(scores: Tensor) -> Tensor:
        passing = len(scores) - torch.searchsorted(scores.sort().values, thresholds)
        return torch.cat([passing.new_zeros(1), passing]).double() / len(scores)

    return Roc(false_alarms=share_passing(negative), detections=share_passing(positive))


def auroc(positive: Tensor, negative: Tensor) -> float:
    """Return the area under the ROC curve: the chance that a positive outscores a negative, ties counting half."""
    curve = roc(positive, negative)
    return float(torch.trapezoid(curve.detections, curve.false_alarms))


def clock() -> float:
    """Wait for any GPU to finish its work, and return the time in seconds."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()
