"""Splits that are listed: in text files, in a table's column, in JSON, or by a YOLO data set's YAML."""

import json
import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sartorch.io.labels.data_yaml import described_splits
from sartorch.io.labels.image_index import IMAGE_COLUMNS, ImageIndex
from sartorch.io.labels.split_names import split_in_words, split_name
from sartorch.io.text.decoding import peek, read_text, tidy
from sartorch.io.text.tables import TABLE_SUFFIXES, Row, find_columns, read_table

log = logging.getLogger(__name__)

_TRAIN_AND_VAL = "trainval"  # VOC's list of both sets together
_AFTER_THE_NAME = re.compile(r"(?P<name>.{1,1000}?)[\s,;]+(?P<more>[^\s,;/\\]+)")


class Listed(NamedTuple):
    """An image in a list."""

    image: Path
    split: str
    list_file: Path
    subset: str = ""  #: of the test set, as ``inshore`` from ``test_inshore.txt``
    label: str = ""  #: what follows its name on the line


def read_split_lists(files: list[Path], images: ImageIndex) -> list[Listed]:
    """Where an image is listed twice, the later entry counts."""
    texts = [file for file in files if file.suffix.lower() == ".txt" and not images.find(file.name, file)]
    listed = _in_texts(texts, images, first_word=True) or _in_texts(texts, images, first_word=False)
    for file in files:
        if not listed and file.suffix.lower() in TABLE_SUFFIXES:
            listed = list(_in_table(file, images))
        elif not listed and file.suffix.lower() == ".json":
            listed = list(_in_json(file, images))
    listed = _as_described(files, images) or listed
    trained, tested = ({each.image for each in listed if each.split == side} for side in ("train", "test"))
    if both := sorted(trained & tested):
        log.warning(
            "%d images are listed for training and for testing, such as %s. Each gets one side.", len(both), both[0]
        )
    return listed


def _in_texts(files: list[Path], images: ImageIndex, first_word: bool) -> list[Listed]:
    """From lists such as ``train.txt`` and ``test_inshore.txt``, or else from those such as ``autosplit_train.txt``."""
    listed: list[Listed] = []
    for file in sorted(files, key=lambda file: _TRAIN_AND_VAL not in file.stem.lower()):  # its parts overrule it
        name = file.stem.lower().replace(_TRAIN_AND_VAL, "train")
        side, _, subset = name.partition("_")
        split = split_name(side) if first_word else split_in_words([re.sub(r"list|files|\d+", "_", name)])
        if split:
            listed += _lines(file, split, images, subset if first_word and split == "test" else "")
    return listed


def _lines(file: Path, split: str, images: ImageIndex, subset: str = "") -> Iterator[Listed]:
    lines = [line for line in map(tidy, read_text(file).split("\n")) if line and not line.startswith("#")]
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


def _in_table(file: Path, images: ImageIndex) -> Iterator[Listed]:
    aliases = find_columns(file, {"image": IMAGE_COLUMNS, "split": ("split", "set", "subset", "partition")})
    rows = read_table(file, ["image", "split"], aliases) if aliases else []
    for row in rows if any(split_name(row.text("split")) for row in rows) else []:
        if (image := images.find(row.text("image"), file)) and (split := split_in_row(row)):
            yield Listed(image, split, file)


def split_in_row(row: Row) -> str:
    """Empty where its cell is."""
    split = split_name(row.text("split"))
    if row.text("split") and not split:
        raise row.error(f"split is {row.text('split')!r}. Write train, val or test.")
    return split


def _in_json(file: Path, images: ImageIndex) -> Iterator[Listed]:
    """Of the form ``{"train": [names], "test": [names]}``."""
    if not re.match(r'\s*\{\s*"(train|val|test)\w*"\s*:\s*\[', peek(file), re.IGNORECASE):
        return
    with suppress(json.JSONDecodeError, RecursionError):  # it is then named as not read
        for key, names in json.loads(read_text(file)).items():
            for name in names if split_name(key) and isinstance(names, list) else []:
                if isinstance(name, str | int) and (image := images.find(str(name), file)):
                    yield Listed(image, split_name(key), file)


def _as_described(files: list[Path], images: ImageIndex) -> list[Listed]:
    """By the first YAML that has a training set, and another that is not the same."""
    for file in files:
        listed: list[Listed] = []
        for split, place in described_splits(file):
            if place.is_dir():
                listed += [Listed(image, split, file) for image in images.files if place in image.parents]
            else:
                listed += _lines(place, split, images)
        trained = {each.image for each in listed if each.split == "train"}
        others = [each for each in listed if each.image not in trained]
        if trained and others:
            return [each for each in listed if each.split == "train"] + others
    return []
