"""Splits that are listed: in text files, in a table's column, in JSON, or in the YAML of a YOLO data set."""

import json
import logging
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from sartorch.io.geo.frames import DataFrame
from sartorch.io.labels.names import IMAGE_COLUMNS, ImageIndex, split_in_words, split_name
from sartorch.io.tables import TABLE_SUFFIXES, find_columns, read_table, row_error, texts
from sartorch.io.text import parse_yaml, peek, read_text, skim, tidy

log = logging.getLogger(__name__)

YAML_SUFFIXES = (".yaml", ".yml")
_YOLO_KEY = re.compile(r"^(names|train|kpt_shape)[ \t]*:", re.MULTILINE)
_TRAIN_AND_VAL = "trainval"  # VOC's list of both sets together
_AFTER_THE_NAME = re.compile(r"(?P<name>.{1,1000}?)[\s,;]+(?P<more>[^\s,;/\\]+)")


class Listed(NamedTuple):
    """An entry of a list: an image and its split."""

    image: Path
    split: str
    list_file: Path
    subset: str = ""  #: of the test set, as ``inshore`` from ``test_inshore.txt``
    label: str = ""  #: what follows its name on the line


def read_split_lists(files: list[Path], images: ImageIndex, encoding: str | None = None) -> list[Listed]:
    """Read the first kind of list that names any image. Where one is listed twice, the later entry counts."""
    lists = [file for file in files if file.suffix.lower() == ".txt" and not images.find(file.name, file)]
    listed = _in_texts(lists, images, encoding, first_word=True) or _in_texts(lists, images, encoding, first_word=False)
    for file in files:
        if not listed and file.suffix.lower() in TABLE_SUFFIXES:
            listed = list(_in_table(file, images, encoding))
        elif not listed and file.suffix.lower() == ".json":
            listed = list(_in_json(file, images, encoding))
    listed = _as_described(files, images, encoding) or listed
    trained, tested = ({each.image for each in listed if each.split == side} for side in ("train", "test"))
    if both := sorted(trained & tested):
        message = "%d images are listed for training and for testing, such as %s. Each gets one side."
        log.warning(message, len(both), both[0])
    return listed


def _in_texts(files: list[Path], images: ImageIndex, encoding: str | None, first_word: bool) -> list[Listed]:
    """Read lists that the ``first_word`` names, as ``test_inshore.txt``, or a later one, as ``autosplit_train.txt``."""
    listed: list[Listed] = []
    for file in sorted(files, key=lambda file: _TRAIN_AND_VAL not in file.stem.lower()):  # its parts overrule it
        name = file.stem.lower().replace(_TRAIN_AND_VAL, "train")
        side, _, subset = name.partition("_")
        split = split_name(side) if first_word else split_in_words([re.sub(r"list|files|\d+", "_", name)])
        if split:
            listed += _lines(file, split, images, encoding, subset if first_word and split == "test" else "")
    return listed


def _lines(file: Path, split: str, images: ImageIndex, encoding: str | None, subset: str = "") -> Iterator[Listed]:
    lines = [line for line in map(tidy, read_text(file, encoding).split("\n")) if line and not line.startswith("#")]
    absent = []
    for line in lines:
        parts = _AFTER_THE_NAME.fullmatch(line)
        if parts and not images.is_name(line) and (image := images.find(parts["name"].strip('"'), file)):
            yield Listed(image, split, file, subset, parts["more"])
        elif image := images.find(line.strip('"'), file):
            yield Listed(image, split, file, subset)
        else:
            absent.append(line)
    if 0 < len(absent) < len(lines):  # with none there, it is named as not read
        log.warning("%s: skipped %d lines whose image is not there, such as %s.", file, len(absent), absent[0][:80])


def _in_table(file: Path, images: ImageIndex, encoding: str | None) -> Iterator[Listed]:
    if aliases := find_columns(file, {"image": IMAGE_COLUMNS, "split": ("split", "set", "subset", "partition")}):
        table = read_table(file, ["image", "split"], aliases, encoding)
        if any(map(split_name, table["split"])):
            found = table["image"].map(lambda name: images.find(name, file)).dropna()
            splits = splits_in(table.loc[found.index])
            yield from (Listed(image, split, file) for image, split in zip(found, splits, strict=True) if split)


def splits_in(table: DataFrame) -> Any:
    """Return the split that each row of a table states, or an empty string where its cell is empty."""
    cells = texts(table, "split")
    splits = cells.map(split_name)
    if len(lines := table.index[(cells != "") & (splits == "")]):
        raise row_error(table, lines[0], f"split is {cells[lines[0]]!r}. Write train, val or test.")
    return splits


def _in_json(file: Path, images: ImageIndex, encoding: str | None) -> Iterator[Listed]:
    """Read JSON of the form ``{"train": [names], "test": [names]}``."""
    if not re.match(r'\s*\{\s*"(train|val|test)\w*"\s*:\s*\[', peek(file), re.IGNORECASE):
        return
    with suppress(json.JSONDecodeError, RecursionError):  # it is then named as not read
        for key, names in json.loads(read_text(file, encoding)).items():
            for name in names if split_name(key) and isinstance(names, list) else []:
                if isinstance(name, str | int) and (image := images.find(str(name), file)):
                    yield Listed(image, split_name(key), file)


def _as_described(files: list[Path], images: ImageIndex, encoding: str | None) -> list[Listed]:
    """Read the splits of the first YAML that has a training set and another set that differs from it."""
    for file in files:
        listed: list[Listed] = []
        for split, place in _described_splits(file, encoding):
            if place.is_dir():
                listed += [Listed(image, split, file) for image in images.files if place in image.parents]
            else:
                listed += _lines(place, split, images, encoding)
        trained = {each.image for each in listed if each.split == "train"}
        others = [each for each in listed if each.image not in trained]
        if trained and others:
            return [each for each in listed if each.split == "train"] + others
    return []


def read_data_yaml(file: Path, encoding: str | None = None) -> dict[Any, Any]:
    """Return the content of a YOLO data set's YAML, or an empty dict for any other file."""
    if file.suffix.lower() not in YAML_SUFFIXES or not _YOLO_KEY.search(skim(file)):
        return {}
    content = parse_yaml(read_text(file, encoding), file)
    return content if isinstance(content, dict) else {}


def described_folder(file: Path) -> Path:
    """Return the folder of a YOLO data set: the YAML's ``path`` if that exists, and else the YAML's own folder."""
    content = parse_yaml(skim(file), file)  # the class names may be in any encoding
    named = file.parent / str(content.get("path") or "" if isinstance(content, dict) else "")
    return Path(os.path.normpath(named)) if os.path.isdir(named) else file.parent  # noqa: PTH112 - it never raises


def _described_splits(file: Path, encoding: str | None) -> Iterator[tuple[str, Path]]:
    """Yield each folder or list that a YAML names, with its split. Those of the test set come last.

    Such paths often start on another machine, or a folder too high, so the longest end of each that exists counts.
    """
    content = read_data_yaml(file, encoding)
    for key in ("train", "val", "valid", "test"):
        named = content.get(key)
        for name in named if isinstance(named, list) else [named]:
            if isinstance(name, str):
                folder = described_folder(file)
                parts = [part for part in re.split(r"[\\/]", name) if part not in ("", ".", "..")]
                ends = [folder.joinpath(*parts[start:]) for start in range(len(parts))] or [folder]
                if place := next(filter(os.path.exists, ends), None):
                    yield split_name(key), place
                else:
                    log.warning("%s names %s as its %s set, which is not there. Correct that path.", file, name, key)
