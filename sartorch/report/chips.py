"""The report of a chip model."""

from typing import Any

from torch import Tensor

from sartorch.classify import SOMClassifier
from sartorch.core import Pipeline
from sartorch.data.protocols.stress import DESCRIPTIONS
from sartorch.report.answers import Answers, Rejection, Roc
from sartorch.report.confusion import draw_confusion
from sartorch.report.ensemble import draw_members, ensemble_of
from sartorch.report.page import Page
from sartorch.report.pictures import chip_picture
from sartorch.report.som import draw_map
from sartorch.report.steps import draw_steps
from sartorch.report.summary import start_page
from sartorch.report.suspects import Suspect, draw_suspects

# The title of each rate, and the keys of its count and its total.
_RATES = [
    ("Pd, targets found", "found", "n_targets"),
    ("Pf, clutter called target", "false_alarms", "n_clutter"),
    ("Pf on the scenes' brightest spots", "false_alarms_brightest", "n_brightest"),
    ("Pf on grass from the corners of target chips", "false_alarms_grass", "n_grass"),
]


def chip_page(
    metrics: dict[str, Any],
    headline: str,
    model: Pipeline,
    answers: Answers,
    rejection: Rejection | None,
    stressed: dict[str, Tensor],
    suspects: list[Suspect],
) -> Page:
    """The figures, the confusion matrix, the worst mistakes, and what the steps learnt.

    ``stressed`` is one chip under each stress test, if there were any.
    """
    page = start_page(metrics, headline)
    draw_confusion(page, metrics["classes"], metrics["confusion"])
    if rejection is not None:
        _rejection(page, rejection)
    if "stress" in metrics:
        _stress(page, metrics["stress"], metrics["n_stress"], stressed)
    _mistakes(page, model.classes, answers)
    if suspects:
        draw_suspects(page, suspects, answers.chips)
    if ensemble := ensemble_of(model):
        draw_members(page, ensemble)
    classifier = model[-1]
    if isinstance(classifier, SOMClassifier):
        draw_map(page, model, classifier, answers)
    draw_steps(page, model)
    return page


def _rejection(page: Page, rejection: Rejection) -> None:
    page.section("Detection and false alarms")
    figures = rejection.figures
    rows = []
    for title, count_key, total_key in _RATES:
        if total := figures.get(total_key):
            count = figures[count_key]
            rows.append([title, count, total, f"{count / total:.3%}"])
    page.table(["", "chips", "of", "rate"], rows)
    if rejection.roc is not None:
        _roc(page, rejection.roc, figures["pd"], figures["pf"], figures["n_clutter"])


def _roc(page: Page, roc: Roc, pd: float, pf: float, n_clutter: int) -> None:
    least_pf = 0.5 / n_clutter  # a logarithmic axis has no zero, so that is drawn as half a false alarm
    miss_rate = max(1 - pd, 0.01)
    least_pd = max(0, 1 - 6 * miss_rate)  # the axis spans six times the model's miss rate
    with page.plot("ROC curve") as axes:
        axes.semilogx(roc.false_alarms.clamp_min(least_pf), roc.detections, label="ROC")
        axes.plot(max(pf, least_pf), pd, "o", label="the model's threshold")
        axes.set(xlabel="Pf", ylabel="Pd", ylim=(least_pd, 1.002))  # a line at 1 stays clear of the edge
        axes.legend(frameon=False, loc="lower right")


def _stress(page: Page, accuracies: dict[str, float], count: int, examples: dict[str, Tensor]) -> None:
    page.section("Stress tests", f"Accuracy on {count} of the test chips after each change.")
    rows = [
        [name.replace("_", " "), DESCRIPTIONS.get(name, ""), f"{accuracy:.1%}"] for name, accuracy in accuracies.items()
    ]
    page.table(["", "", "accuracy"], rows)
    page.gallery((chip_picture(image), name.replace("_", " ")) for name, image in examples.items())


def _mistakes(page: Page, classes: list[str], answers: Answers) -> None:
    worst = _worst_first(classes, answers)[:12]
    page.section("Worst mistakes", "The chips whose true class scored furthest below the best." if worst else "None.")
    chips = answers.chips.of(answers.chips.chips[index] for index in worst)
    pictures = []
    for index, chip, image in zip(worst, chips, chips.images, strict=True):
        file_name = chip.name.split("/")[-1]
        caption = f"{answers.truth[index]} taken for {answers.predicted[index]}\n{file_name}"
        pictures.append((chip_picture(image), caption))
    page.gallery(pictures)


def _worst_first(classes: list[str], answers: Answers) -> list[int]:
    """The chips of known classes that were misclassified, by how far their true class scored below the best."""
    shortfalls = {}
    for index, (truth, answer) in enumerate(zip(answers.truth, answers.predicted, strict=True)):
        if truth != answer and truth in classes:
            scores = answers.scores[index]
            shortfalls[index] = float(scores.max() - scores[classes.index(truth)])
    return sorted(shortfalls, key=lambda index: -shortfalls[index])
