"""DOTA's text files: four corners in pixels, a class and a difficulty, after an optional header."""

import re
from collections.abc import Iterator
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.labels.box import Box, around_polygon, coordinate, ignored
from sartorch.io.labels.format import LabelFormat, Labelled, texts_of_images
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.text.decoding import read_text, tidy

_NUMBER = r"[-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?"
_HEADER = re.compile(r"\W?(imagesource|gsd|acquisition dates?)\W?\s*:", re.IGNORECASE)
_LINE = re.compile(rf"(?P<corners>(?:{_NUMBER}\s+){{8}})(?P<label>.{{1,200}}?)(?:\s+(?P<difficulty>[012]))?")
_LARGEST_SHARE = 2  # YOLO's polygons are in shares of the image, and have no larger numbers after their class


def is_dota(text: str) -> bool:
    """Whether the first line that is not blank is DOTA's."""
    line = next(iter(_lines(text)), (0, ""))[1]
    if _HEADER.match(line):
        return True
    match = _LINE.fullmatch(line)
    if match is None:
        return False
    if re.fullmatch(rf"{_NUMBER}(\s+{_NUMBER})*", match["label"]):
        return match["difficulty"] is not None and max(map(coordinate, match["corners"].split()[1:])) > _LARGEST_SHARE
    return True


def read_dota(path: Path) -> list[Box]:
    """The boxes, with their corners as polygons. One whose difficulty is not 0 is ignored."""
    boxes = []
    for number, line in _lines(read_text(path)):
        if _HEADER.match(line):
            continue
        try:
            boxes.append(_box(line))
        except ValueError as error:
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} is not DOTA's `x1 y1 x2 y2 x3 y3 x4 y4 class "
                "difficulty`. Correct it."
            ) from error
    return boxes


def _lines(text: str) -> list[tuple[int, str]]:
    """Those that are not blank or a comment, with their numbers. Commas that part the values become spaces."""
    lines = []
    for number, line in enumerate(map(tidy, text.split("\n")), 1):
        if line and not line.startswith("#"):
            has_separators = len(line.split()) < 9 or ", " in line
            lines.append((number, tidy(re.sub(r"\s*[,;]\s*", " ", line)) if has_separators else line))
    return lines


def _box(line: str) -> Box:
    match = _LINE.fullmatch(line)
    if match is None:
        raise ValueError("it has no eight numbers and a class")
    box = around_polygon(list(map(coordinate, match["corners"].split())), match["label"])
    return box if match["difficulty"] in (None, "0") else ignored(box)


def _from_dota(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    texts = texts_of_images(files, images)
    folders = {file.parent for file in texts if _is_dota(file)}
    for file, image in texts.items():
        if file.parent in folders:
            yield Labelled(image, read_dota(file), file)


def _is_dota(file: Path) -> bool:
    return is_dota(read_text(file))


DOTA = LabelFormat((".txt",), _is_dota, _from_dota, lists_empty_images=True)
