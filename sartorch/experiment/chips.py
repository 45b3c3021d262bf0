"""From trials of a chip model to the content of a run folder."""

import logging
from collections.abc import Iterable
from typing import Any

from sartorch.core.checks import whole
from sartorch.experiment.metrics import over_repeats
from sartorch.experiment.outcome import Outcome
from sartorch.experiment.trial import Trial, stress_test
from sartorch.io.tables import format_table, rounded
from sartorch.report.chips import chip_page

log = logging.getLogger(__name__)


def chip_outcome(trials: Iterable[Trial], about: dict[str, Any], stress: int | str = 0) -> tuple[Outcome, Trial]:
    """Sum up the repeats of a protocol. Only the first is kept whole: the tables and the report show it."""
    trials = iter(trials)
    first = next(trials)
    if stress:
        count = len(first.chips) if stress is True or stress == "all" else whole("stress", stress)
        stress_test(first, count, about.get("seed", 0))
    notes, repeats = list(first.notes), [first.metrics]
    for trial in trials:
        notes += trial.notes
        repeats.append(trial.metrics)
    notes = list(dict.fromkeys(notes))
    for note in notes:
        log.warning("%s", note)
    metrics = about | over_repeats(repeats) | {"notes": notes}
    best = map(rounded, first.scores.amax(1).tolist())
    rows = zip((chip.name for chip in first.chips), first.predicted, best, first.truth, strict=True)
    table = format_table(["path", "label", "score", "truth"], rows)
    headline = _headline(metrics)
    return Outcome(headline, metrics, chip_page(first, metrics, headline), {"predictions.csv": table}), first


def _headline(metrics: dict[str, Any]) -> str:
    text = f"accuracy {metrics['accuracy']:.2%}"
    if "repeats" in metrics:
        text += f" ± {metrics['accuracy_std']:.2%} over {len(metrics['repeats'])} repeats"
    rates = [f"{name} {metrics[key]:.2%}" for key, name in (("pd", "Pd"), ("pf", "Pf")) if metrics.get(key) is not None]
    text = ", ".join([text, *rates])
    return f"{text} on {metrics['n_test']} test chips"
