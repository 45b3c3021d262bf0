"""Tables of chips: ``chips.csv``, which lists them, and other tables and lists, which label those that are there."""

import logging
import math
import os
import re
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sartorch.data.chipset import Chip
from sartorch.io.data_files import is_result
from sartorch.io.files import named_file
from sartorch.io.labels.names import IMAGE_COLUMNS, ImageIndex, first_split, split_in_words
from sartorch.io.labels.splits import read_split_lists, splits_in
from sartorch.io.labels.txt_labels import read_class_names
from sartorch.io.tables import TABLE_SUFFIXES, find_columns, numbers, read_table, row_error, texts
from sartorch.io.text import name_key

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

TABLE = "chips.csv"
IN_STACK = re.compile(r"(?i:(?<=\.np[yz])|(?<=\.mat))(:[^/]*)?#\d+$")  #: what a stack's chip adds to the file's name
_ANGLE_ALIASES = {
    **dict.fromkeys(["aspect", "azimuthdeg", "azimuthangle"], "azimuth"),
    **dict.fromkeys(["depressiondeg", "depressionangle"], "depression"),
}
ALIASES = {**dict.fromkeys(["file", "filename", "filepath", "image"], "path"), "class": "label", **_ANGLE_ALIASES}
Fields = dict[Path, dict[str, Any]]  #: of ``Chip``, by its image
_BIT = re.compile(r"(0|(?P<one>1))([.,]0*)?(e\+?0+)?", re.IGNORECASE)
_PATH_COLUMNS = {"path": ("path", *IMAGE_COLUMNS)}
_LABEL_COLUMNS = {"label": ("label", "class", "classname", "labelname", "category", "shiptype", "type", "target")}


def chips_in_table(path: Path, root: Path, faults: dict[str, str], encoding: str | None = None) -> list[Chip]:
    """Return the chips that a ``chips.csv`` lists, named relative to ``root``. Missing files go into ``faults``.

    A row for one chip of a stack, as ``pool.npy#3``, gives a chip without a file.
    """
    table = read_table(path, ["path", "label"], ALIASES, encoding)
    paths, labels = texts(table, "path", required=True).tolist(), texts(table, "label").tolist()
    folder = path.parent

    @cache
    def within_root(parent: Path) -> tuple[str, str]:
        """Return how the names of a folder's chips begin, and the split that it states."""
        place = parent.relative_to(root) if parent.is_relative_to(folder) else parent
        return (place / "_").as_posix().removesuffix("_"), first_split(place.parts)

    chips: dict[Path, Chip] = {}
    for line, listed, label, fields in zip(table.index, paths, labels, _stated(table), strict=True):
        file = named_file(folder, listed)
        prefix, split = within_root(file.parent)
        chip = Chip(prefix + file.name, label, file, **{"split": split, **fields})
        if IN_STACK.search(listed):
            chip.file = None
        elif not os.path.isfile(file):  # noqa: PTH113 - unlike Path's, it does not raise on an impossible name
            problem = f"the file {listed} does not exist. Paths count from the table's folder."
            faults[chip.name] = str(row_error(table, line, problem))
            continue
        if earlier := chips.get(file):
            if bool(earlier.label) != bool(chip.label):  # an answer that was appended to the table
                chips[file] = replace(earlier, label=earlier.label or chip.label)
                continue
            if earlier.label != chip.label or earlier.split != chip.split:
                problem = f"{listed} is listed again with another label or split. Delete one of the rows."
                raise row_error(table, line, problem)
            log.warning("%s", row_error(table, line, f"{listed} is listed again, and counts once."))
        chips[file] = chip
    return list(chips.values())


def _stated(table: "pd.DataFrame") -> list[dict[str, Any]]:
    """Return the optional fields of ``Chip`` that each row gives."""
    columns = {
        "serial": texts(table, "serial"),
        "depression": numbers(table, "depression", below=91),  # up to a right angle either way
        "azimuth": numbers(table, "azimuth", below=721),  # up to two full turns
        "split": splits_in(table),
        "group": texts(table, "group"),
        "synthetic": texts(table, "synthetic").str.lower().isin(["yes", "true", "1"]),
    }

    def is_given(value: str | float) -> bool:
        return bool(value) if isinstance(value, str | bool) else not math.isnan(value)

    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [{name: value for name, value in zip(columns, row, strict=True) if is_given(value)} for row in rows]


def _in_other_tables(files: list[Path], images: ImageIndex, encoding: str | None) -> tuple[Fields, set[Path]]:
    """Return the fields of ``Chip`` that tables of any other name give these images, and the tables that give some."""
    described: Fields = {}
    used = set()
    for path in files:
        is_table = path.suffix.lower() in TABLE_SUFFIXES and not is_result(path)
        if not is_table or (table := _labelled_rows(path, encoding)) is None:
            continue
        found = {line: image for line, name in table["path"].items() if (image := images.find(name, path))}
        present = table.loc[list(found)]
        split = split_in_words([path.stem])
        for (line, image), label, fields in zip(found.items(), present["label"], _stated(present), strict=True):
            if described.get(image, {}).get("label", label) != label:
                problem = f"{image.name} is listed again with another label. Delete one of the rows."
                raise row_error(table, line, problem)
            described[image] = ({"split": split} if split else {}) | fields | {"label": label}
            used.add(path)
        if found and (absent := table["path"].drop(present.index).tolist()):
            log.warning("%s: skipped %d rows whose image is not there, such as %s.", path, len(absent), absent[0])
    return described, used


def _labelled_rows(path: Path, encoding: str | None) -> "pd.DataFrame | None":
    """Read the rows that have a label: in a column for that or, as Roboflow writes it, as a 1 under their class."""
    if aliases := find_columns(path, _PATH_COLUMNS | _LABEL_COLUMNS):
        table = read_table(path, ["path", "label"], _ANGLE_ALIASES | aliases, encoding)
    elif aliases := find_columns(path, _PATH_COLUMNS):
        table = read_table(path, ["path"], aliases, encoding)
        table["label"] = _one_hot_labels(table)
    else:
        return None
    return table[table["label"] != ""]


def _one_hot_labels(table: "pd.DataFrame") -> list[str]:
    """Return the title of the class in which each row has a 1, or an empty string if it has none."""
    titles = {name: table.attrs["titles"][name] for name in _one_hot_columns(table)}
    labels = dict.fromkeys(table.index, "")
    for name, title in titles.items():
        marks = numbers(table, name).fillna(0)
        for line, mark in marks[marks != 0].items():
            if mark != 1 or labels[line]:
                raise row_error(table, line, f"it needs a 1 in one of {', '.join(titles.values())}. Correct it.")
            labels[line] = title
    return list(labels.values())


def _one_hot_columns(table: "pd.DataFrame") -> list[str]:
    """Return the columns that are mostly 0 or 1, if they are two or more and most rows have a single 1 in them."""
    marks = {name: list(map(_BIT.fullmatch, table[name])) for name in table if name not in ("", "path")}
    classes = [name for name in marks if 2 * sum(map(bool, marks[name])) > len(table)]
    ones = [sum(bool(mark and mark["one"]) for mark in row) for row in zip(*(marks[c] for c in classes), strict=True)]
    return classes if len(classes) > 1 and 2 * ones.count(1) > len(table) else []


def read_listing(files: list[Path], images: list[Path], encoding: str | None) -> tuple[Fields, set[Path]]:
    """Return what the tables and lists among ``files`` say of the images, and which of them say anything.

    A class number in a list stands for that line of a ``classes.txt``.
    """
    index = ImageIndex(images)
    fields, used = _in_other_tables(files, index, encoding)
    listed = read_split_lists(files, index, encoding)
    names = dict(enumerate(read_class_names(files, encoding))) if any(each.label for each in listed) else {}
    for each in listed:
        own = fields.setdefault(each.image, {})
        own["split"] = each.split
        if each.label:
            own.setdefault("label", names.get(int(each.label), each.label) if each.label.isdecimal() else each.label)
    return fields, used | {each.list_file for each in listed}


def overlay(own: Fields, listing: Fields, lists: set[Path]) -> Fields:
    """Lay a listing over the fields that the chips' own folders and headers give.

    Where its labels only number or repeat the folders' classes, those stay. Otherwise the folders are no classes, and a
    chip that is not listed has none. A chip whose own label is empty has no say in that, and takes the listing's.
    """
    listed = {file: fields for file, fields in listing.items() if file in own}
    answered = {file: fields | listed.get(file, {}) for file, fields in own.items() if fields.get("label") == ""}
    judged = {file: fields for file, fields in listed.items() if "label" in fields and file not in answered}
    pairs = {(own[file].get("label", ""), fields["label"]) for file, fields in judged.items()}
    folders, labels = ({pair[side] for pair in pairs} for side in (0, 1))
    are_names = any(
        not label.lstrip("-").isdecimal() and name_key(label) != name_key(folder) for folder, label in pairs
    )
    folders_stay = not pairs or ("" not in folders and len(folders) == len(labels) == len(pairs) and not are_names)
    if not folders_stay and len(folders - {""}) > 1:
        log.warning("The classes are those in %s, and not the folders' names.", min(lists))

    def without_label(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in fields.items() if name != "label"}

    if folders_stay:
        return {file: fields | without_label(listed.get(file, {})) for file, fields in own.items()} | answered
    return {file: without_label(fields) | listed.get(file, {}) for file, fields in own.items()} | answered
