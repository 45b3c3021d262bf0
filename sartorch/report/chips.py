"""The report of a chip model, and the search for suspect labels that it shows."""

import heapq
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
from sartorch.report.plots import new_axes, new_panels, png_of
from sartorch.report.steps import Section, draw_map, ensemble_facts, ensemble_of, step_sections

_MISTAKES_SHOWN = 12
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
    ensemble, classifier = ensemble_of(model), model[-1]
    doubted = [suspect for suspect in suspects if suspect.score > 0]
    maps = [_map(model, classifier, answers)] if isinstance(classifier, SOMClassifier) and answers.truth else []
    return Page(
        "chips.html",
        lead=headline,
        metrics=metrics,
        model=model,
        roc=roc and _roc(roc, metrics),
        stresses=DESCRIPTIONS,
        stressed={name: chip_picture(image) for name, image in stressed.items()},
        mistakes=_worst_mistakes(model.classes, answers),
        n_held_out=len(suspects),
        n_doubted=len(doubted),
        suspects=[(each, _beside_typical(each, suspects, answers.chips)) for each in doubted[:_SUSPECTS_SHOWN]],
        ensemble=ensemble and ensemble_facts(ensemble),
        sections=[*maps, *step_sections(model)],
    )


def _roc(roc: Roc, metrics: dict[str, Any]) -> bytes:
    pd = metrics["found"] / metrics["n_targets"]
    pf = metrics["false_alarms"] / metrics["n_clutter"]
    least_pf = 0.5 / metrics["n_clutter"]  # a logarithmic axis has no zero, so that is drawn as half a false alarm
    least_pd = max(0, 1 - 6 * max(1 - pd, 0.01))  # the axis spans six times the model's miss rate
    axes = new_axes(xlabel="Pf", ylabel="Pd", xscale="log", ylim=(least_pd, 1.002))  # a line at 1 stays off the edge
    axes.plot(roc.false_alarms.clamp_min(least_pf), roc.detections, label="ROC")
    axes.plot(max(pf, least_pf), pd, "o", label="the model's threshold")
    axes.legend(loc="lower right")
    return png_of(axes.figure)


def _map(model: Pipeline, step: SOMClassifier, answers: Answers) -> Section:
    """Draw the U-matrix of the model's last ``step``, with the costliest path of any test chip."""
    farthest = int(answers.scores.amax(1).argmin())
    chip = answers.chips.chips[farthest]
    single = answers.chips.of([chip])
    [sample] = model[:-1].scores(single.images, single.azimuth) if len(model) > 1 else single.images
    [axes] = new_panels((7.5, 5.5)).axes
    cost = draw_map(axes, step, model.classes, sample.to(step.costs.device), int(answers.scores[farthest].argmax()))
    axes.legend(loc="upper right", bbox_to_anchor=(-0.08, 1))
    text = f"Dark is far. The line runs from the winner of {chip.name} (the cross) to the nearest training winner"
    return Section("U-matrix", f"{text}, at a cost of {cost:.3g}.", png_of(axes.figure))


def _worst_mistakes(classes: list[str], answers: Answers) -> list[tuple[Any, str, str, str]]:
    """Return the picture, name, class and answer of the chips whose true class scored furthest below the best."""
    shortfalls = {
        index: float(answers.scores[index].max() - answers.scores[index, classes.index(truth)])
        for index, (truth, answer) in enumerate(zip(answers.truth, answers.predicted, strict=True))
        if truth != answer and truth in classes
    }
    worst = heapq.nlargest(_MISTAKES_SHOWN, shortfalls, key=shortfalls.__getitem__)
    chips = answers.chips.of(answers.chips.chips[index] for index in worst)
    return [
        (chip_picture(image), chip.name, answers.truth[index], answers.predicted[index])
        for index, chip, image in zip(worst, chips, chips.images, strict=True)
    ]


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


def _beside_typical(suspect: Suspect, suspects: list[Suspect], reader: ChipSet) -> list[tuple[Any, str]]:
    """Return the picture and the label of a suspect, and of typical chips of its label and of its predicted class.

    Those are from the more confident half of a class: the nearest in azimuth, or else the most confident. ``reader`` is
    any set with the same reading options as the training chips.
    """

    def degrees_apart(chip: Chip) -> float:
        if chip.azimuth is None or suspect.chip.azimuth is None:
            return 180
        return abs((chip.azimuth - suspect.chip.azimuth + 180) % 360 - 180)

    chips = [suspect.chip]
    for label in (suspect.chip.label, suspect.suggested):
        surest_first = [each.chip for each in reversed(suspects) if each.chip.label == label]
        surer = [chip for chip in surest_first[: 1 + len(surest_first) // 2] if chip is not suspect.chip]
        chips += heapq.nsmallest(_TYPICAL, surer, key=degrees_apart)
    return [(chip_picture(image), chip.label) for chip, image in zip(chips, reader.of(chips).images, strict=True)]
