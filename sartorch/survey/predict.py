"""Classify the user's chip files."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from sartorch.core import Pipeline
from sartorch.core.channels import channel_count
from sartorch.core.pipeline import names_of
from sartorch.core.runtime.progress import track
from sartorch.core.runtime.threads import ahead
from sartorch.data.chip_tables import TABLE, chips_in_table
from sartorch.data.decoding import Decoded, Reading, decode_each
from sartorch.data.layouts import from_sample_name
from sartorch.errors import InputError
from sartorch.io.channels import first_polarisation
from sartorch.io.files import named_file
from sartorch.io.labels.xml_labels import describe_xml, describes_chip
from sartorch.io.source import log_notes
from sartorch.io.tables import rounded
from sartorch.survey.models import wants_azimuth

log = logging.getLogger(__name__)

_HELD = 1024  # chips that are named at once, while as many more are decoded


class Prediction(NamedTuple):
    """A model's answer for one chip."""

    path: str
    label: str
    score: float
    scores: list[float]  #: of each of the model's classes


def one_for_each_chip(files: Sequence[Path], reading: Reading) -> list[Path]:
    """Keep the first of the files that differ in the polarisation alone, if several bands are read as one chip."""
    firsts: dict[Path, Path] = {}
    for file in files if reading.bands else []:
        firsts.setdefault(first_polarisation(file), file)
    return list(firsts.values() or files)


def predict_files(
    model: Pipeline, files: Sequence[Path], reading: Reading, encoding: str | None = None
) -> list[Prediction]:
    """Classify each file, in their order. One that cannot be used is logged as an error, and left out."""
    predictions = []
    for chips in decoded_batches(model, files, reading, encoding):
        scores = model.scores(*model_input(chips))
        for chip, label, own in zip(chips, names_of(model, scores), scores.tolist(), strict=True):
            predictions.append(Prediction(str(chip.file), label, rounded(max(own)), list(map(rounded, own))))
    return predictions


def decoded_batches(
    model: Pipeline, files: Sequence[Path], reading: Reading, encoding: str | None = None
) -> Iterator[list[Decoded]]:
    """Yield the chips that can be used, a batch at a time, while the next batch is decoded."""
    notes = []
    for chips in track(ahead(usable_chips(model, files, reading, encoding)), "Chips", math.ceil(len(files) / _HELD)):
        notes += [(chip.file, chip.notes) for chip in chips]
        if chips:
            yield chips
    log_notes(notes)


def usable_chips(
    model: Pipeline, files: Sequence[Path], reading: Reading, encoding: str | None
) -> Iterator[list[Decoded]]:
    """Decode batches of chips as the model needs them, and log an error for each file that cannot be used."""
    channels, takes_azimuth = channel_count(model.fitted_input), wants_azimuth(model)
    listed_in = cache(partial(_listed_in, encoding=encoding))

    def checked(chip: Decoded) -> Decoded | InputError:
        if channel_count(chip.image[None]) != channels:
            return InputError(f"{chip.file} lacks the model's {channels} bands. List them, as --band 2,1.")
        if not takes_azimuth:
            return chip
        if (azimuth := _azimuth_of(chip, listed_in, encoding)) is not None:
            return chip._replace(metadata={"azimuth": azimuth})
        if not model.uses_azimuth:
            return chip._replace(notes=[*chip.notes, "the azimuth is not given, and is estimated."])
        return InputError(
            f"{chip.file} has no azimuth, and this model needs it. List the chip with its azimuth in a {TABLE} in "
            "a folder above it, or train with estimate_azimuth=true."
        )

    for start in range(0, len(files), _HELD):
        decoded = decode_each(files[start : start + _HELD], reading)
        outcomes = [checked(each) if isinstance(each, Decoded) else each for each in decoded]
        for error in (each for each in outcomes if isinstance(each, InputError)):
            log.error("%s", error)
        yield [each for each in outcomes if isinstance(each, Decoded)]


def model_input(chips: list[Decoded]) -> tuple[list[Tensor], list[float]]:
    """Return the chips' images and their azimuths, which are NaN where they are unknown."""
    return [chip.image for chip in chips], [chip.metadata.get("azimuth", math.nan) for chip in chips]


def _azimuth_of(chip: Decoded, listed_in: Callable[[Path], dict[Path, float]], encoding: str | None) -> float | None:
    """Return a chip's azimuth from the nearest chips.csv that lists it, else its header, its XML or its name."""
    file = chip.file.resolve()
    for listed in map(listed_in, chip.file.absolute().parents):
        if file in listed:
            return listed[file]
    if "azimuth" in chip.metadata:
        return chip.metadata["azimuth"]
    xml = chip.file.with_suffix(".xml")
    if xml.is_file() and describes_chip(xml):
        return describe_xml(xml, encoding).get("azimuth")
    return from_sample_name(chip.file.name).get("azimuth")


def _listed_in(folder: Path, encoding: str | None) -> dict[Path, float]:
    """Return the azimuths in a folder's chips.csv, by file."""
    table = named_file(folder, TABLE)
    if not table.is_file():
        return {}
    chips = chips_in_table(table, folder, faults={}, encoding=encoding)
    return {chip.file.resolve(): chip.azimuth for chip in chips if chip.file and chip.azimuth is not None}
