"""The report of a chip model."""

from typing import Any

import torch

from sartorch.classify import SOMClassifier
from sartorch.data.stress import DESCRIPTIONS
from sartorch.experiment.metrics import roc
from sartorch.experiment.trial import Trial
from sartorch.report.page import Page, grey_picture
from sartorch.report.som import draw_map
from sartorch.report.steps import draw_steps
from sartorch.report.summary import start_page

_MISTAKES = 12


def chip_page(trial: Trial, metrics: dict[str, Any], headline: str) -> Page:
    """The figures, the confusion matrix, the worst mistakes, and what the steps learnt."""
    page = start_page(metrics, headline)
    _confusion(page, metrics["classes"], metrics["confusion"])
    if "pd" in metrics:
        _rejection(page, trial)
    if "stress" in metrics:
        page.section("Stress tests", f"Accuracy on {metrics['n_stress']} of the test chips after each change.")
        rows = metrics["stress"].items()
        page.table(["", "", "accuracy"], [(n.replace("_", " "), DESCRIPTIONS.get(n, ""), f"{v:.1%}") for n, v in rows])
        page.gallery((grey_picture(image), name.replace("_", " ")) for name, image in trial.examples.items())
    _mistakes(page, trial)
    if isinstance(last := trial.model[-1], SOMClassifier):
        draw_map(page, trial, last)
    draw_steps(page, trial.model)
    return page


def _confusion(page: Page, classes: list[str], confusion: list[list[int]]) -> None:
    page.section("Confusion matrix", "Rows are true classes and columns the model's answers.")
    rows = []
    for index, (name, counts) in enumerate(zip(classes, confusion, strict=True)):
        if total := sum(counts):
            cells = [
                (count, f"hsl({140 if column == index else 5} 60% 50% / {0.12 + 0.5 * count / total:.2f})")
                if count
                else "·"
                for column, count in enumerate(counts)
            ]
            rows.append([name, *cells, f"{counts[index] / total:.1%}"])
    page.table(["", *classes, "right"], rows)


def _rejection(page: Page, trial: Trial) -> None:
    figures = trial.metrics
    page.section("Detection and false alarms")
    rows = [("Pd, targets found", "found", "n_targets"), ("Pf, clutter called target", "false_alarms", "n_clutter")]
    rows += [
        ("Pf on the scenes' brightest spots", "false_alarms_brightest", "n_brightest"),
        ("Pf on grass from the corners of target chips", "false_alarms_grass", "n_grass"),
    ]
    page.table(
        ["", "chips", "of", "rate"],
        [(name, figures[k], figures[n], f"{figures[k] / figures[n]:.3%}") for name, k, n in rows if figures.get(n)],
    )
    if figures["n_targets"] and figures["n_clutter"]:
        margin, target = trial.scores[:, 1] - trial.scores[:, 0], torch.tensor([t == "target" for t in trial.truth])
        false_alarms, detections = roc(margin[target], margin[~target])
        least = 0.5 / figures["n_clutter"]  # where a rate of zero is drawn
        with page.plot("ROC curve") as axes:
            axes.semilogx(false_alarms.clamp_min(least), detections, label="ROC")
            axes.plot(max(figures["pf"], least), figures["pd"], "o", label="the model's threshold")
            axes.set(xlabel="Pf", ylabel="Pd", ylim=(max(0, 1 - 6 * max(1 - figures["pd"], 0.01)), 1.002))
            axes.legend(frameon=False, loc="lower right")


def _mistakes(page: Page, trial: Trial) -> None:
    classes, margins = trial.model.classes, {}
    for index, (truth, answer) in enumerate(zip(trial.truth, trial.predicted, strict=True)):
        if truth != answer and truth in classes:
            margins[index] = float(trial.scores[index].max() - trial.scores[index, classes.index(truth)])
    worst = sorted(margins, key=lambda index: -margins[index])[:_MISTAKES]
    page.section("Worst mistakes", "The chips whose true class scored furthest below the best." if worst else "None.")
    chips = trial.chips.of(trial.chips.chips[index] for index in worst)
    page.gallery(
        (grey_picture(image), f"{trial.truth[index]} taken for {trial.predicted[index]}\n{chip.name.split('/')[-1]}")
        for index, chip, image in zip(worst, chips, chips.images, strict=True)
    )
