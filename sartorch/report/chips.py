"""The report of a chip model, and the search for suspect labels that it shows."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sartorch.classify import SOMClassifier
from sartorch.core import Pipeline
from sartorch.data.chipset import Chip, ChipSet
from sartorch.data.protocols.stress import DESCRIPTIONS
from sartorch.report.page import Page
from sartorch.report.pictures import chip_picture
from sartorch.report.steps import draw_map, draw_members, draw_steps, ensemble_of
from sartorch.report.summary import draw_confusion, start_page

# Each rate has a title, and the keys of its count and its total.
_RATES = [
    ("Pd, targets found", "found", "n_targets"),
    ("Pf, clutter called target", "false_alarms", "n_clutter"),
    ("Pf on the scenes' brightest spots", "false_alarms_brightest", "n_brightest"),
    ("Pf on grass from the corners of target chips", "false_alarms_grass", "n_grass"),
]
_SUSPECTS_SHOWN = 8
_TYPICAL = 2  # chips of each class beside a suspect


@dataclass
class Answers:
    """A model's predictions and scores for the test chips, with their true labels."""

    chips: ChipSet
    truth: list[str]
    predicted: list[str]
    scores: Tensor  #: ``[N, classes]``, on the CPU


class Roc(NamedTuple):
    """The false-alarm rate and the detection rate at every threshold, from the highest down."""

    false_alarms: Tensor
    detections: Tensor


class Suspect(NamedTuple):
    """A training chip with its held-out prediction, which may show that its label is wrong."""

    chip: Chip
    suggested: str  #: the class that is predicted when the chip is held out
    score: float  #: the best other class's score less that of the chip's label, so above 0 where they disagree


def chip_page(
    metrics: dict[str, Any],
    headline: str,
    model: Pipeline,
    answers: Answers,
    roc: Roc | None,
    stressed: dict[str, Tensor],
    suspects: list[Suspect],
) -> Page:
    """Return the report: the figures, the confusion matrix, the worst mistakes, and what the steps learnt.

    ``roc`` is the first repeat's, where the model tells targets from clutter and the test set holds both. ``stressed``
    is one chip under each stress test, if there were any.
    """
    page = start_page(metrics, headline)
    if answers.truth:
        draw_confusion(page, metrics["classes"], metrics["confusion"])
    if "pd" in metrics:
        _rejection_rates(page, metrics)
    if roc is not None:
        _roc(page, roc, metrics)
    if "stress" in metrics:
        _stress(page, metrics["stress"], metrics["n_stress"], stressed)
    if answers.truth:
        _mistakes(page, model.classes, answers)
    if suspects:
        _suspects(page, suspects, answers.chips)
    if ensemble := ensemble_of(model):
        draw_members(page, ensemble)
    classifier = model[-1]
    if isinstance(classifier, SOMClassifier) and answers.truth:
        draw_map(page, model, classifier, answers.chips, answers.scores)
    draw_steps(page, model)
    return page


def _rejection_rates(page: Page, metrics: dict[str, Any]) -> None:
    """Add a table of Pd and Pf. It is made from the counts, which are those of the first repeat."""
    page.section("Detection and false alarms")
    rows = []
    for title, count_key, total_key in _RATES:
        if total := metrics.get(total_key):
            count = metrics[count_key]
            rows.append([title, count, total, f"{count / total:.3%}"])
    page.table(["", "chips", "of", "rate"], rows)


def _roc(page: Page, roc: Roc, metrics: dict[str, Any]) -> None:
    pd = metrics["found"] / metrics["n_targets"]
    pf = metrics["false_alarms"] / metrics["n_clutter"]
    least_pf = 0.5 / metrics["n_clutter"]  # a logarithmic axis has no zero, so that is drawn as half a false alarm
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
    """Return the indices of the misclassified chips, by how far their true class scored below the best."""
    shortfalls = {}
    for index, (truth, answer) in enumerate(zip(answers.truth, answers.predicted, strict=True)):
        if truth != answer and truth in classes:
            scores = answers.scores[index]
            shortfalls[index] = float(scores.max() - scores[classes.index(truth)])
    return sorted(shortfalls, key=lambda index: -shortfalls[index])


def suspects_of(model: Pipeline, trained_on: list[Chip]) -> list[Suspect]:
    """Return the chips that the model's ensemble was just fitted on, the most suspect label first.

    The list is empty for a model without an ensemble.
    """
    ensemble = ensemble_of(model)
    if ensemble is None or not trained_on or len(ensemble.held_out) != len(trained_on):
        return []
    scores = ensemble.held_out.cpu()
    labels = torch.tensor([model.classes.index(chip.label) for chip in trained_on])[:, None]
    margins = scores.scatter(1, labels, -torch.inf).amax(1) - scores.gather(1, labels)[:, 0]
    answers = [model.classes[index] for index in scores.argmax(1).tolist()]
    return sorted(map(Suspect, trained_on, answers, margins.tolist()), key=lambda suspect: -suspect.score)


def _suspects(page: Page, suspects: list[Suspect], chips: ChipSet) -> None:
    """Show the first few suspects, each beside typical chips of its label and of its predicted class.

    ``chips`` is any set with the same reading options as the training chips.
    """
    doubted = [suspect for suspect in suspects if suspect.score > 0]
    page.section(
        "Suspect labels",
        f"{len(doubted)} of {len(suspects)} training chips get another class when they are held out. That may be a "
        "wrong label, or only a hard chip. suspects.csv lists all, the most suspect first.",
    )
    surest_first = defaultdict(list)
    for suspect in reversed(suspects):
        surest_first[suspect.chip.label].append(suspect.chip)
    for chip, suggested, _ in doubted[:_SUSPECTS_SHOWN]:
        typical = [each for label in (chip.label, suggested) for each in _typical(surest_first[label], chip)]
        captions = [f"labelled {chip.label}, looks like {suggested}\n{chip.name}"]
        captions += [f"a typical {each.label}" for each in typical]
        page.gallery(zip(map(chip_picture, chips.of([chip, *typical]).images), captions, strict=True))


def _typical(surest_first: list[Chip], suspect: Chip) -> list[Chip]:
    """Pick chips from the more confident half of a class: those nearest in azimuth, or else the most confident."""
    surer = [chip for chip in surest_first[: 1 + len(surest_first) // 2] if chip is not suspect]

    def degrees_apart(chip: Chip) -> float:
        if chip.azimuth is None or suspect.azimuth is None:
            return 180
        return abs((chip.azimuth - suspect.azimuth + 180) % 360 - 180)

    return sorted(surer, key=degrees_apart)[:_TYPICAL]
