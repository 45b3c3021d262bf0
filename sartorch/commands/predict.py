"""``sartorch predict``: name the target in each chip."""

import logging
import math
from functools import cache
from pathlib import Path

from sartorch.commands.console import deliver
from sartorch.core import Pipeline
from sartorch.core.progress import track
from sartorch.data.decode import Decoded, decode_each, log_notes
from sartorch.data.discover import TABLE, chips_in_table
from sartorch.data.names import from_sample_name
from sartorch.errors import InputError
from sartorch.experiment.trial import names_of, wants_azimuth
from sartorch.io.atomic import require_writable
from sartorch.io.files import find_images, named_file
from sartorch.io.tables import format_table, rounded
from sartorch.survey.models import open_model, require_chip_classifier

log = logging.getLogger(__name__)

_HELD = 2048  # chips in memory at once


def run(model: str, paths: list[str], output: str | None, band: int | None, scale: str, device: str) -> bool:
    """Write ``path,label,score`` for every chip that can be read, and name the others."""
    if output:
        require_writable(output)
    pipeline = require_chip_classifier(open_model(model, device), model)
    files, angles, posed = find_images(paths), _Angles(), wants_azimuth(pipeline)
    rows: list[tuple[str, str, float]] = []
    notes = []
    for start in track(range(0, len(files), _HELD), "Predicting"):
        chips = []
        for chip in decode_each(files[start : start + _HELD], band, scale):
            if isinstance(chip, Decoded) and posed:
                chip = angles.complete(chip, needed=pipeline.uses_azimuth)
            if isinstance(chip, InputError):
                log.error("%s", chip)
                continue
            chips.append(chip)
            notes.append((chip.file, chip.notes))
        rows += _rows(pipeline, chips) if chips else []
    log_notes(notes)
    if rows:
        deliver(format_table(["path", "label", "score"], rows), output)
    if 0 < len(rows) < len(files):
        log.error("%d of %d files could not be used. The output has the rest.", len(files) - len(rows), len(files))
    return len(rows) == len(files)


def _rows(model: Pipeline, chips: list[Decoded]) -> list[tuple[str, str, float]]:
    azimuth = [chip.metadata.get("azimuth", math.nan) for chip in chips]
    scores = model.scores([chip.image for chip in chips], azimuth)
    paths = [str(chip.file) for chip in chips]
    return list(zip(paths, names_of(model, scores), map(rounded, scores.amax(1).tolist()), strict=True))


class _Angles:
    """Finds a chip's azimuth: in a chips.csv in a folder above it, in its header, or in its name."""

    def __init__(self) -> None:
        self._listed = cache(self._read)

    @staticmethod
    def _read(folder: Path) -> dict[Path, float]:
        table = named_file(folder, TABLE)
        chips = chips_in_table(table, folder) if table.is_file() else []
        return {chip.file.resolve(): chip.azimuth for chip in chips if chip.file and chip.azimuth is not None}

    def complete(self, chip: Decoded, needed: bool) -> Decoded | InputError:
        file = chip.file.resolve()
        tables = (self._listed(folder) for folder in chip.file.absolute().parents)
        own = chip.metadata.get("azimuth", from_sample_name(chip.file.name).get("azimuth"))
        azimuth = next((table[file] for table in tables if file in table), own)
        if azimuth is None and not needed:
            return chip._replace(notes=[*chip.notes, "the azimuth is not given, and is estimated."])
        if azimuth is None:
            return InputError(
                f"{chip.file} has no azimuth, and this model needs it. List the chip with its azimuth in a {TABLE} in "
                "a folder above it, or train with estimate_azimuth=true."
            )
        return chip._replace(metadata={"azimuth": azimuth})
