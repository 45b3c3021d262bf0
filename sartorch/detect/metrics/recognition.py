"""The figures of a whole ATR system: Pd, false alarms by area, Pcc, the F1 of named targets, and confusion."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

#: A true class and an answer. The first is None for a false alarm, and the second for a miss.
Outcome = tuple[str | None, str | None]


def outcomes(truth: Sequence[str], answers: Sequence[str], matches: Sequence[int]) -> list[Outcome]:
    """One for each detection, given its labelled box or -1, and one for each target that is missed."""
    detected = [(truth[box] if box >= 0 else None, answer) for answer, box in zip(answers, matches, strict=True)]
    return [*detected, *((truth[box], None) for box in sorted(set(range(len(truth))) - set(matches)))]


def false_alarm_rates(false_alarms: int, pixels: int, square_metres: float | None) -> dict[str, float | None]:
    """By the area that was searched. That on the ground is None where a pixel's size is not known."""
    return {
        "false_alarms_per_mpx": 1e6 * false_alarms / max(1, pixels),
        "false_alarms_per_km2": 1e6 * false_alarms / square_metres if square_metres else None,
    }


def naming_figures(every: Sequence[Outcome], classes: Sequence[str]) -> dict[str, Any]:
    """``pcc`` is the share of the found that is rightly named. For ``named_f1``, a hit must be rightly named too.

    The ``confusion`` has a row for each true class and one for clutter, and a column for each answer and one for
    misses. Names that are not among the model's ``classes`` follow them.
    """
    counts = Counter(every)
    others = {name for pair in counts for name in pair if name is not None} - set(classes)
    names = [*classes, *sorted(others)]
    right = sum(counts[name, name] for name in names)
    found = sum(truth is not None and answer is not None for truth, answer in every)
    return {
        "pcc": right / found if found else None,
        "named_f1": 2 * right / max(1, len(every) + found),  # a hit is both a detection and a target
        "named": right,
        "classes": names,
        "confusion": [[counts[truth, answer] for answer in [*names, None]] for truth in [*names, None]],
    }
