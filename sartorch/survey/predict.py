"""Naming the target in each of the user's chips."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from sartorch.core import Pipeline
from sartorch.core.pipeline import names_of
from sartorch.core.runtime.progress import track
from sartorch.data.chips.decode import Decoded, decode_each
from sartorch.data.chips.tables import TABLE
from sartorch.errors import InputError
from sartorch.io.faults import log_notes
from sartorch.io.text.tables import rounded
from sartorch.survey.azimuths import Azimuths
from sartorch.survey.models import wants_azimuth

log = logging.getLogger(__name__)

_HELD = 2048  # chips in memory at once


class Prediction(NamedTuple):
    """A model's answer for one chip. The fields are the columns that ``sartorch predict`` writes."""

    path: str
    label: str
    score: float


def predict_files(
    model: Pipeline, files: Sequence[Path], band: int | str | None = None, scale: str = "auto"
) -> list[Prediction]:
    """The answer for each file, in their order. One that cannot be used is logged as an error, and left out."""
    azimuths = Azimuths() if wants_azimuth(model) else None
    predictions = []
    notes = []
    for start in track(range(0, len(files), _HELD), "Predicting"):
        chips = []
        for chip in decode_each(files[start : start + _HELD], band, scale):
            if isinstance(chip, Decoded) and azimuths is not None:
                chip = _with_azimuth(chip, azimuths.of(chip), needed=model.uses_azimuth)
            if isinstance(chip, InputError):
                log.error("%s", chip)
                continue
            chips.append(chip)
            notes.append((chip.file, chip.notes))
        if chips:
            predictions += _predict(model, chips)
    log_notes(notes)
    return predictions


def _with_azimuth(chip: Decoded, azimuth: float | None, needed: bool) -> Decoded | InputError:
    """The chip with its azimuth, or with a note that it has none, or the reason that it cannot be used."""
    if azimuth is not None:
        return chip._replace(metadata={"azimuth": azimuth})
    if needed:
        return InputError(
            f"{chip.file} has no azimuth, and this model needs it. List the chip with its azimuth in a {TABLE} in "
            "a folder above it, or train with estimate_azimuth=true."
        )
    return chip._replace(notes=[*chip.notes, "the azimuth is not given, and is estimated."])


def _predict(model: Pipeline, chips: list[Decoded]) -> list[Prediction]:
    images = [chip.image for chip in chips]
    azimuth = [chip.metadata.get("azimuth", math.nan) for chip in chips]
    scores = model.scores(images, azimuth)
    labels = names_of(model, scores)
    best_scores = scores.amax(1).tolist()
    return [
        Prediction(str(chip.file), label, rounded(score))
        for chip, label, score in zip(chips, labels, best_scores, strict=True)
    ]
