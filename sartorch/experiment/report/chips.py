"""The report of a chip model."""

from typing import Any

from sartorch.experiment.report.page import Page, grey_picture
from sartorch.experiment.report.steps import draw_steps
from sartorch.experiment.report.summary import start_page
from sartorch.experiment.trial import Trial

_MISTAKES = 12


def chip_page(trial: Trial, metrics: dict[str, Any], headline: str) -> Page:
    """The figures, the confusion matrix, the worst mistakes, and what the steps learnt."""
    page = start_page(metrics, headline)
    _confusion(page, metrics["classes"], metrics["confusion"])
    _mistakes(page, trial)
    draw_steps(page, trial)
    page.section("Model")
    page.code(repr(trial.model))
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
