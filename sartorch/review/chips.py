"""A folder of chips as the subject of the page: its pool, its ``chips.csv``, and each chip's picture."""

import json
import logging
import os
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from sartorch.active.pool import Guess, Pool
from sartorch.classify.ensemble.incremental import require_updatable
from sartorch.core import Pipeline
from sartorch.core.runtime.devices import resolve_device
from sartorch.data import ChipSet, read_chips
from sartorch.data.chip_reader import join_augmented, join_polarisations
from sartorch.data.chip_tables import ALIASES, IN_STACK, TABLE
from sartorch.data.decoding import Reading
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike, require_writable
from sartorch.io.bands import without_polarisation
from sartorch.io.files import named_file, parts_of, require_folder
from sartorch.io.geo.frames import DataFrame
from sartorch.io.labels.names import first_split
from sartorch.io.models.model_file import model_path
from sartorch.io.tables import read_table
from sartorch.review.answers import Answers, Row
from sartorch.review.pictures import stretched
from sartorch.review.subject import Subject
from sartorch.survey.models import open_model, reading_for, require_chip_classifier

log = logging.getLogger(__name__)

_ZOOM = 1.8
_SAMPLED = 24  # chips that decide on the zoom
_NEARLY_ALL = 0.8


class ChipFolder(Subject):
    """The chips under a folder, but for those of its test set."""

    def __init__(
        self, root: PathLike, model: PathLike | None = None, allow: Sequence[PathLike] = (), **options: Any
    ) -> None:
        super().__init__(**options)
        self.root = require_folder(root).absolute()
        table = named_file(self.root, TABLE)
        require_writable(table)
        classifier, reading = None, Reading(self.band, self.scale)
        if model is not None:
            classifier = require_chip_classifier(open_model(model, self.device, self.steps), model)
            reading = reading_for(classifier, self.band, self.scale)
        read = partial(read_chips, self.root, encoding=self.encoding)
        chips = read(**reading._asdict())
        rows = _rows(read(band=1, scale=self.scale) if reading.bands else chips)
        self._folders = [require_folder(folder).resolve() for folder in (self.root, *allow)]
        foreign = self._foreign(rows)
        shown = chips.where(lambda chip: chip.split != "test" and without_polarisation(chip.name) not in foreign)
        self.pool = Pool(shown, classifier, resolve_device(self.device))
        self._map = cache(self.pool.map)
        self.pictures = {"/picture/{stretch}/{item:int}": self.picture}
        for note in chips.unreadable.notes():
            log.warning("%s", note)
        self.names = [chip.name for chip in self.pool.chips]
        self.classes = list(classifier.classes) if classifier else []
        self.answers = Answers(table, "label", partial(self._parse, set(rows)), rows, self.encoding)
        self._polarisations = defaultdict(list)
        for name in rows:
            self._polarisations[without_polarisation(name)].append(name)

        updates = model is not None and not self.steps and _can_update(classifier)
        title = self.root.resolve().name
        self.about = {"view": "chips", "title": title, "zoom": self._zoom(), "updates": updates, "trains": True}
        keys = {"band": reading.band, "bands": reading.bands, "scale": reading.scale, "encoding": self.encoding}
        words = [f"data.{key}={json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]
        words += ["protocol=all", f"device={self.device}"]
        update = self.update_of(str(model_path(Path(str(model))).absolute())) if updates else None
        self.training_arguments = {"root": str(self.root), "words": words, "update": update}

    def _is_within(self, file: Path) -> bool:
        """Tell whether a file lies in a folder that the user named, once its links are followed."""
        return any(map(file.resolve().is_relative_to, self._folders))

    def _file_of(self, name: str) -> Path:
        return self.root / IN_STACK.sub("", name)

    def _foreign(self, names: Collection[str]) -> set[str]:
        """Return the targets that the table or a link puts outside the data, and warn of them."""
        outside = {name: file.resolve() for name in names if not self._is_within(file := self._file_of(name))}
        if outside:
            folder = os.path.commonpath([file.parent for file in outside.values()])
            message = (
                f"{len(outside)} of the chips lie outside {self.root}, such as {next(iter(outside))}, and the page "
                f"does not show them. If they are yours to label, add --allow {folder}"
            )
            if len(outside) == len(names):
                raise InputError(message)
            log.warning("%s", message)
        return set(map(without_polarisation, outside))

    def _parse(self, known: set[str], path: Path) -> tuple[DataFrame, list[str]]:
        """Read the table, and name each row as ``read_chips`` names its chip."""

        def name_of(listed: str) -> str:
            file = named_file(self.root, listed)
            return (file.relative_to(self.root) if file.is_relative_to(self.root) else file).as_posix()

        table = read_table(path, ["path", "label"], ALIASES, self.encoding)
        return table, [listed if listed in known else name_of(listed) for listed in table["path"].tolist()]

    def _zoom(self) -> float:
        """Return how far the small pictures may be enlarged: not at all, unless the targets keep to the middle."""
        sampled = range(0, len(self.names), 1 + len(self.names) // _SAMPLED)
        centred = [_is_centred(self.pool.chips[item][0][0].abs().numpy()) for item in sampled]
        return _ZOOM if np.mean(centred) >= _NEARLY_ALL else 1

    def cells(self, item: int, label: str) -> dict[str, str]:
        """Give the answer to each polarisation of a chip, since they show one target."""
        chip = self.pool.chips.chips[item]
        if not label and chip.file is None and chip.label:  # an empty cell would leave it its stack's label
            label = "unlabelled"
        return dict.fromkeys(self._polarisations[without_polarisation(chip.name)], label)

    def guess(self, labels: list[str]) -> Guess:
        return self.pool.guess(labels)

    def describe(self, item: int) -> dict[str, Any]:
        chip = self.pool.chips.chips[item]
        angles = {"azimuth": chip.azimuth, "depression": chip.depression}
        facts = [f"{name} {angle:.0f}°" for name, angle in angles.items() if angle is not None]
        return {"name": chip.name, "facts": facts}

    def picture(self, item: int, stretch: str) -> Image.Image:
        """Return a chip in grey or, if it has bands, with the first three as red, green and blue."""
        for name in self._polarisations[without_polarisation(self.names[item])]:
            if not all(map(self._is_within, parts_of(self._file_of(name)))):  # a VRT or a header names other files
                raise InputError(f"{name} has its pixels outside {self.root}. Name their folder with --allow.")
        amplitude = self.pool.chips[item][0][:3].abs().numpy()
        bands = [Image.fromarray(stretched(band, stretch)) for band in amplitude]
        return bands[0] if len(bands) == 1 else Image.merge("RGB", (bands * 2)[:3])

    def places(self) -> Tensor:
        return self._map()


def _is_centred(amplitude: np.ndarray) -> bool:
    """Return whether nearly all of a chip's brightest pixels would stay in view if it were enlarged."""
    brightest = np.argwhere(amplitude >= np.percentile(amplitude, 99.5))
    offsets = np.abs((brightest + 0.5) / amplitude.shape - 0.5).max(axis=1)
    return bool(np.mean(offsets < 0.5 / _ZOOM) >= _NEARLY_ALL)


def _can_update(model: Pipeline | None) -> bool:
    try:
        require_updatable(model)
    except InputError:
        return False
    return True


def _rows(chips: ChipSet) -> dict[str, Row]:
    """Return each chip's row, with all that its folders, header or other tables say and a ``chips.csv`` would hide."""
    regrouped = [replace(chip, group="") for chip in chips]
    join_polarisations(regrouped)
    join_augmented(regrouped)
    rows: dict[str, Row] = {}
    for chip, by_name in zip(chips, regrouped, strict=True):
        stated = {
            "serial": chip.serial,
            "depression": chip.depression,
            "azimuth": chip.azimuth,
            "split": "" if first_split(PurePosixPath(chip.name).parts[:-1]) in (chip.split, "val") else chip.split,
            "group": "" if chip.group == by_name.group else chip.group,
            "synthetic": "yes" if chip.synthetic else "",
        }
        # Otherwise the row would be taken for a comment, or its path for a formula.
        path = f"./{chip.name}" if chip.name.startswith(tuple("#=+-@' ")) else chip.name
        given = {column: value for column, value in stated.items() if chip.file and value not in ("", None)}
        rows[chip.name] = {"path": path, "label": chip.label, **given}
    return rows
