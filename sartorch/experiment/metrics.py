"""Figures of merit."""

import statistics
from collections import Counter
from collections.abc import Sequence
from typing import Any


def chip_metrics(truth: Sequence[str], predicted: Sequence[str], classes: Sequence[str]) -> dict[str, Any]:
    """Accuracy and the confusion matrix, whose rows are true classes and columns predicted ones."""
    names = [*classes, *sorted({*truth, *predicted} - set(classes))]
    pairs = Counter(zip(truth, predicted, strict=True))
    return {
        "accuracy": sum(pairs[name, name] for name in names) / len(truth),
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
        merged["repeats"] = [{k: v for k, v in each.items() if isinstance(v, int | float)} for each in repeats]
    return merged
