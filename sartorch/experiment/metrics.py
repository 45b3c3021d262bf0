"""Figures of merit."""

import statistics
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def chip_metrics(truth: Sequence[str], predicted: Sequence[str], classes: Sequence[str]) -> dict[str, Any]:
    """Accuracy and the confusion matrix, whose rows are true classes and columns predicted ones."""
    names = [*classes, *sorted({*truth, *predicted} - set(classes))]
    pairs = Counter(zip(truth, predicted, strict=True))
    return {
        "accuracy": sum(pairs[name, name] for name in names) / len(truth),
        "class_accuracy": {name: pairs[name, name] / count for name, count in sorted(Counter(truth).items())},
        "classes": names,
        "confusion": [[pairs[row, column] for column in names] for row in names],
    }


def over_repeats(repeats: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The first repeat's counts and tables, with each figure's mean, its ``_std``, and every repeat's figures."""
    merged = dict(repeats[0])
    if len(repeats) > 1:
        for name in (name for name, value in repeats[0].items() if isinstance(value, float)):
            values = [repeat[name] for repeat in repeats if name in repeat]
            merged[name], merged[f"{name}_std"] = statistics.fmean(values), statistics.pstdev(values)
        shares = [repeat["class_accuracy"] for repeat in repeats]
        merged["class_accuracy"] = {name: statistics.fmean(s[name] for s in shares if name in s) for name in shares[0]}
        merged["repeats"] = [{k: v for k, v in each.items() if isinstance(v, int | float)} for each in repeats]
    return merged


def rejection_metrics(confusion: Sequence[Sequence[int]]) -> dict[str, Any]:
    """Pd (found over targets) and Pf (false alarms over clutter chips) with their counts, for clutter then target."""
    (false_alarms, clutter), (found, targets) = ((row[1], sum(row)) for row in confusion[:2])
    counts = {"found": found, "n_targets": targets, "false_alarms": false_alarms, "n_clutter": clutter}
    return {"pd": found / targets if targets else None, "pf": false_alarms / clutter if clutter else None, **counts}


def roc(positive: Tensor, negative: Tensor) -> tuple[Tensor, Tensor]:
    """The false-alarm and the detection rate at every threshold, from the highest down."""
    thresholds = torch.cat([positive, negative]).unique().flip(0)

    def passing(scores: Tensor) -> Tensor:
        below = torch.searchsorted(scores.sort().values, thresholds)
        return torch.cat([below.new_zeros(1), len(scores) - below]).double() / len(scores)

    return passing(negative), passing(positive)


def auroc(positive: Tensor, negative: Tensor) -> float:
    """The chance that a positive outscores a negative, ties counting half."""
    false_alarms, detections = roc(positive, negative)
    return float(torch.trapezoid(detections, false_alarms))


def calibration_error(confidence: Tensor, right: Tensor, bins: int = 10) -> float:
    """The expected calibration error: the gap between confidence and accuracy, averaged over bins of confidence."""
    index = (confidence * bins).long().clamp(0, bins - 1)
    return float(confidence.new_zeros(bins).index_add_(0, index, confidence - right.float()).abs().sum() / len(right))
