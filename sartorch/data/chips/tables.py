"""Tables of chips: ``chips.csv``, which lists them, and tables of other names, which label those that are there."""

import logging
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sartorch.data.chips.chipset import Chip
from sartorch.io.data_files import is_result
from sartorch.io.files import named_file
from sartorch.io.labels.image_index import IMAGE_COLUMNS, ImageIndex
from sartorch.io.labels.split_lists import split_in_row
from sartorch.io.labels.split_names import first_split, split_in_words
from sartorch.io.text.tables import TABLE_SUFFIXES, Row, find_columns, read_table

log = logging.getLogger(__name__)

TABLE = "chips.csv"
_ANGLE_ALIASES = {
    **dict.fromkeys(["aspect", "azimuthdeg", "azimuthangle"], "azimuth"),
    **dict.fromkeys(["depressiondeg", "depressionangle"], "depression"),
}
_ALIASES = {**dict.fromkeys(["file", "filename", "filepath", "image"], "path"), "class": "label", **_ANGLE_ALIASES}
_BIT = re.compile(r"(0|(?P<one>1))([.,]0*)?(e\+?0+)?", re.IGNORECASE)
_PATH_COLUMNS = {"path": ("path", *IMAGE_COLUMNS)}
_LABEL_COLUMNS = {"label": ("label", "class", "classname", "labelname", "category", "shiptype", "type", "target")}


def chips_in_table(table: Path, root: Path, faults: dict[str, str]) -> list[Chip]:
    """The chips that a ``chips.csv`` lists, named relative to ``root``. Files that are missing go into ``faults``."""
    chips: dict[Path | None, Chip] = {}
    above = table.parent.relative_to(root)
    for row in read_table(table, ["path", "label"], _ALIASES):
        chip = _chip_in_row(row, table.parent, above)
        name = row.text("path")
        if not os.path.isfile(chip.file or ""):  # noqa: PTH113 - unlike Path's, it does not raise on an impossible name
            faults[chip.name] = str(row.error(f"the file {name} does not exist. Paths count from the table's folder."))
            continue
        if earlier := chips.get(chip.file):
            if earlier.label != chip.label or earlier.split != chip.split:
                raise row.error(f"{name} is listed again with another label or split. Delete one of the rows.")
            log.warning("%s", row.error(f"{name} is listed again, and counts once."))
        chips[chip.file] = chip
    return list(chips.values())


def _chip_in_row(row: Row, folder: Path, above: Path) -> Chip:
    """The chip in a row of the table in ``folder``. ``above`` is that folder's path within the data set."""
    file = named_file(folder, row.text("path", required=True))
    name = above / file.relative_to(folder) if file.is_relative_to(folder) else file
    fields: dict[str, Any] = {"split": first_split(name.parts[:-1])} | _stated(row)
    return Chip(name.as_posix(), row.text("label", required=True), file, **fields)


def _stated(row: Row) -> dict[str, Any]:
    """The optional fields of ``Chip`` that a row gives."""
    fields = {
        "serial": row.text("serial"),
        "depression": row.number("depression", below=91),  # up to a right angle either way
        "azimuth": row.number("azimuth", below=721),  # up to two full turns
        "split": split_in_row(row),
        "group": row.text("group"),
    }
    return {name: value for name, value in fields.items() if value not in ("", None)}


def in_other_tables(files: list[Path], images: ImageIndex) -> tuple[dict[Path, dict[str, Any]], set[Path]]:
    """The fields of ``Chip`` that tables of any other name give these images, and the tables that give some."""
    described: dict[Path, dict[str, Any]] = {}
    used = set()
    for table in files:
        if table.suffix.lower() not in TABLE_SUFFIXES or is_result(table):
            continue
        rows = [(row, label, images.find(row.text("path"), table)) for row, label in _labelled_rows(table)]
        for row, label, image in rows:
            if image is not None:
                if described.get(image, {}).get("label", label) != label:
                    raise row.error(f"{image.name} is listed again with another label. Delete one of the rows.")
                split = split_in_words([table.stem])
                described[image] = ({"split": split} if split else {}) | _stated(row) | {"label": label}
                used.add(table)
        if table in used and (absent := [row.text("path") for row, _, image in rows if image is None]):
            log.warning("%s: skipped %d rows whose image is not there, such as %s.", table, len(absent), absent[0])
    return described, used


def _labelled_rows(table: Path) -> Iterator[tuple[Row, str]]:
    """Those with a label: in a column for that or, as Roboflow writes it, with a 1 in the column of their class."""
    if aliases := find_columns(table, _PATH_COLUMNS | _LABEL_COLUMNS):
        rows = read_table(table, ["path", "label"], _ANGLE_ALIASES | aliases)
        yield from ((row, row.text("label")) for row in rows if row.text("label"))
    elif aliases := find_columns(table, _PATH_COLUMNS):
        rows = read_table(table, ["path"], aliases)
        classes = _one_hot_columns(rows)
        for row in rows if classes else []:
            marked = [name for name in classes if row.number(name)]
            if len(marked) > 1 or any(row.number(name) != 1 for name in marked):
                raise row.error(
                    f"it needs a 1 in one of {', '.join(map(row.titles.__getitem__, classes))}. Correct it."
                )
            yield from ((row, row.titles[name]) for name in marked)


def _one_hot_columns(rows: list[Row]) -> list[str]:
    """Two or more that are mostly 0 or 1, with a single 1 in most rows; or none."""
    columns = [name for row in rows[:1] for name in row.titles if name not in ("", "path")]
    marks = {name: [_BIT.fullmatch(row.text(name)) for row in rows] for name in columns}
    classes = [name for name in columns if 2 * sum(map(bool, marks[name])) > len(rows)]
    ones = [sum(bool(mark and mark["one"]) for mark in row) for row in zip(*(marks[c] for c in classes), strict=True)]
    return classes if len(classes) > 1 and 2 * ones.count(1) > len(rows) else []
