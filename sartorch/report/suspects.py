"""Label noise: the training chips whose label disagrees most with their held-out prediction."""

from collections import defaultdict
from typing import NamedTuple

import torch

from sartorch.core import Pipeline
from sartorch.data.chips.chipset import Chip, ChipSet
from sartorch.report.ensemble import ensemble_of
from sartorch.report.page import Page
from sartorch.report.pictures import chip_picture

_SHOWN = 8  # suspects
_TYPICAL = 2  # chips of each class beside one


class Suspect(NamedTuple):
    """A training chip, as a model that had not learnt it sees it."""

    chip: Chip
    suggested: str  #: that model's answer
    score: float  #: the best other class's score less that of the chip's label, so above 0 where they disagree


def suspects_of(model: Pipeline, trained_on: list[Chip]) -> list[Suspect]:
    """All the chips that the model's ensemble was just fitted on, the most suspect first. Empty without an ensemble."""
    ensemble = ensemble_of(model)
    if ensemble is None or not trained_on or len(ensemble.held_out) != len(trained_on):
        return []
    scores = ensemble.held_out.cpu()
    labels = torch.tensor([model.classes.index(chip.label) for chip in trained_on])[:, None]
    margins = scores.scatter(1, labels, -torch.inf).amax(1) - scores.gather(1, labels)[:, 0]
    answers = [model.classes[index] for index in scores.argmax(1).tolist()]
    return sorted(map(Suspect, trained_on, answers, margins.tolist()), key=lambda suspect: -suspect.score)


def draw_suspects(page: Page, suspects: list[Suspect], chips: ChipSet) -> None:
    """The first few, each beside typical chips of both classes. ``chips`` is any set that is read as they are."""
    doubted = [suspect for suspect in suspects if suspect.score > 0]
    page.section(
        "Suspect labels",
        f"{len(doubted)} of {len(suspects)} training chips get another class when they are held out. That may be a "
        "wrong label, or only a hard chip. suspects.csv lists all, the most suspect first.",
    )
    surest_first = defaultdict(list)
    for suspect in reversed(suspects):
        surest_first[suspect.chip.label].append(suspect.chip)
    for chip, suggested, _ in doubted[:_SHOWN]:
        typical = [each for label in (chip.label, suggested) for each in _typical(surest_first[label], chip)]
        captions = [f"labelled {chip.label}, looks like {suggested}\n{chip.name}"]
        captions += [f"a typical {each.label}" for each in typical]
        page.gallery(zip(map(chip_picture, chips.of([chip, *typical]).images), captions, strict=True))


def _typical(surest_first: list[Chip], suspect: Chip) -> list[Chip]:
    """From the surer half of a class: those nearest in azimuth if that is known, and else the surest."""
    surer = [chip for chip in surest_first[: 1 + len(surest_first) // 2] if chip is not suspect]

    def degrees_apart(chip: Chip) -> float:
        if chip.azimuth is None or suspect.azimuth is None:
            return 180
        return abs((chip.azimuth - suspect.azimuth + 180) % 360 - 180)

    return sorted(surer, key=degrees_apart)[:_TYPICAL]
