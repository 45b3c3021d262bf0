"""From trials of a chip model to the content of a run folder."""

import logging
from collections.abc import Iterable
from typing import Any

import torch

from sartorch.core.checks import check_int
from sartorch.experiment.file_list import FILE_LIST, file_list
from sartorch.experiment.metrics import over_repeats, roc
from sartorch.experiment.outcome import Outcome
from sartorch.experiment.stress import stress_test
from sartorch.experiment.trial import Trial
from sartorch.io.text.tables import format_table, rounded
from sartorch.report.answers import Answers, Rejection
from sartorch.report.chips import chip_page
from sartorch.report.suspects import Suspect, suspects_of

log = logging.getLogger(__name__)

_GRASS_ALLOWANCE = 0.1  # of the grass, that may be called target beyond the clutter's share; a rule of thumb


def chip_outcome(trials: Iterable[Trial], about: dict[str, Any], stress: int | str = 0) -> Outcome:
    """Sum up the repeats of a protocol. Only the first is kept whole: the model, the tables and the report are its.

    Args:
        trials: One for each repeat.
        about: What the metrics begin with.
        stress: How many test chips go through the stress tests; ``all`` or True for all of them.
    """
    trials = iter(trials)
    first = next(trials)
    if stress:
        on_all = stress is True or stress == "all"
        count = len(first.answers.chips) if on_all else check_int("stress", stress)
        stress_test(first, count, about.get("seed", 0))
    notes = list(first.notes)
    repeats = [first.metrics]
    for trial in trials:
        notes += trial.notes
        repeats.append(trial.metrics)
    figures = over_repeats(repeats)
    unreadable = first.answers.chips.unreadable
    distinct_notes = list(
        dict.fromkeys(_failed_control(figures) + _no_better_than_guessing(figures) + unreadable.notes() + notes)
    )
    for note in distinct_notes:
        log.warning("%s", note)
    metrics = about | figures | {"n_unreadable": len(unreadable.reasons), "notes": distinct_notes}
    headline = _headline(metrics)
    suspects = suspects_of(first.model, first.trained_on)
    page = chip_page(metrics, headline, first.model, first.answers, _rejection(first), first.stressed, suspects)
    files = {
        "predictions.csv": _predictions(first.answers),
        FILE_LIST: file_list(first.trained_on, first.answers.chips, unreadable),
    }
    if suspects:
        files["suspects.csv"] = _suspects(suspects)
    return Outcome(first.model, headline, metrics, page, files)


def _no_better_than_guessing(figures: dict[str, Any]) -> list[str]:
    """A note if always answering the largest class does as well. On a test set of one class, nothing does better."""
    if figures["majority"] == 1 or figures["accuracy"] > figures["majority"]:
        return []
    return [
        f"The model is no better than always answering the largest class: accuracy {figures['accuracy']:.1%} against "
        f"{figures['majority']:.1%}, and balanced accuracy {figures['balanced_accuracy']:.1%}. Check the labels with "
        "`sartorch info`, add training chips, or try another experiment."
    ]


def _failed_control(figures: dict[str, Any]) -> list[str]:
    """A note if the ground from the corners of target chips passes for a target, far more often than clutter does."""
    if figures.get("pf_grass", 0) <= (figures.get("pf") or 0) + _GRASS_ALLOWANCE:
        return []
    return [
        "The model tells the targets' files from the clutter's, and not targets from clutter: it calls their empty "
        "corners targets. Bring both to one calibration, stretch and compression."
    ]


def _headline(metrics: dict[str, Any]) -> str:
    text = f"accuracy {metrics['accuracy']:.2%}"
    if "repeats" in metrics:
        text += f" ± {metrics['accuracy_std']:.2%} over {len(metrics['repeats'])} repeats"
    if "pd" not in metrics and metrics["majority"] < 1:
        text += f" (balanced {metrics['balanced_accuracy']:.2%}, largest class {metrics['majority']:.2%})"
    for key, title in {"pd": "Pd", "pf": "Pf"}.items():
        if metrics.get(key) is not None:
            text += f", {title} {metrics[key]:.2%}"
    text += f" on {metrics['n_test']} test chips"
    if _failed_control(metrics):
        text += (
            f", which means nothing: {metrics['pf_grass']:.0%} of the bare ground beside targets is called target too"
        )
    return text


def _predictions(answers: Answers) -> bytes:
    paths = [chip.name for chip in answers.chips]
    best_scores = [rounded(score) for score in answers.scores.amax(1).tolist()]
    rows = zip(paths, answers.predicted, best_scores, answers.truth, strict=True)
    return format_table(["path", "label", "score", "truth"], rows)


def _suspects(suspects: list[Suspect]) -> bytes:
    rows = ((chip.name, chip.label, suggested, rounded(score)) for chip, suggested, score in suspects)
    return format_table(["path", "label", "suggested", "score"], rows)


def _rejection(trial: Trial) -> Rejection | None:
    """What the report shows of a model that tells targets from clutter; None for any other."""
    figures = trial.metrics
    if "pd" not in figures:
        return None
    if not (figures["n_targets"] and figures["n_clutter"]):
        return Rejection(figures, roc=None)
    clutter_scores, target_scores = trial.answers.scores.unbind(1)
    margins = target_scores - clutter_scores
    is_target = torch.tensor([truth == "target" for truth in trial.answers.truth])
    return Rejection(figures, roc(margins[is_target], margins[~is_target]))
