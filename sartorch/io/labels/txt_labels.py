"""Labels in a text file for each image: YOLO's, in fractions of the image's size, and DOTA's, in pixels."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import cycle
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.image import Image
from sartorch.io.labels.names import ImageIndex
from sartorch.io.labels.shapes import Labelled, Labels, Size, are_degrees, around, coordinate
from sartorch.io.labels.splits import read_data_yaml
from sartorch.io.text import read_text, skim, tidy

log = logging.getLogger(__name__)

# A box may pass the image's edge. Further than a whole image beyond it, the numbers are taken not to be fractions.
_LEAST_FRACTION = -1
_MOST_FRACTION = 2
_NUMBER = r"[-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?"
_DOTA_HEADER = re.compile(r"\W?(imagesource|gsd|acquisition dates?)\W?\s*:", re.IGNORECASE)
_DOTA_LINE = re.compile(rf"(?P<corners>(?:{_NUMBER}\s+){{8}})(?P<label>.{{1,200}}?)(?:\s+(?P<difficulty>[012]))?")


def _texts_of_images(files: list[Path], images: ImageIndex) -> dict[Path, Path]:
    """Map each text file that has the name of an image to that image."""
    return {file: image for file in files if file.suffix.lower() == ".txt" and (image := images.find(file.name, file))}


def from_yolo(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the image of each text file that is named after one."""
    if not (texts := _texts_of_images(files, images)):
        return  # a folder without YOLO labels may have any YAML
    classes = read_class_names(files, encoding)
    keypoint_values = _keypoint_values(files, encoding)
    to_radians = 0.0 if keypoint_values else angle_unit(list(texts))
    for file, image in texts.items():
        try:
            with Image(image, scale="amplitude") as opened:  # with a scale given, no pixels are sampled to guess it
                size = opened.shape
        except InputError:
            continue  # it is reported with the others that cannot be read
        yield Labelled(image, read_yolo(file, size, classes, to_radians, keypoint_values), file)


def read_yolo(path: Path, size: Size, classes: Sequence[str], to_radians: float = 0, keypoints: int = 0) -> Labels:
    """Read the YOLO file of an image of this height and width: a class and a box or a polygon on each line.

    ``classes`` names the class numbers, from 0. ``to_radians`` is from ``angle_unit``. ``keypoints`` says how many
    numbers after a box to skip.
    """
    boxes = []
    for number, line, words in _yolo_lines(path):
        try:
            kind, *values = map(coordinate, words)
            if _has_keypoints(values, keypoints):
                values = values[:4]
            angle = to_radians * values[4] if len(values) == 5 and to_radians else 0
            if len(values) in (4, 5):  # the fifth is a confidence or an angle
                x, y, width, height = values[:4]
                values = [x - width / 2, y - height / 2, x + width / 2, y + height / 2]
            are_fractions = all(_LEAST_FRACTION <= value <= _MOST_FRACTION for value in values)
            if not kind.is_integer() or len(values) < 4 or len(values) % 2 or not are_fractions:
                raise ValueError("the numbers are not a class with a box or a polygon")
            label = classes[int(kind)] if 0 <= kind < len(classes) else str(int(kind) or "")
            boxes.append(around([part * side for part, side in zip(values, cycle(size[::-1]))], label, angle))
        except ValueError as error:
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} is not `class x y width height` in shares of the "
                "image's size, 0 to 1. Correct it."
            ) from error
    return Labels(boxes)


def _yolo_lines(path: Path) -> Iterator[tuple[int, str, list[str]]]:
    """Yield the number, the text and the words of each line that is not blank or a comment."""
    for number, line in enumerate(skim(path).split("\n"), start=1):
        if words := tidy(line.partition("#")[0]).split():
            yield number, line, words


def angle_unit(files: Sequence[Path]) -> float:
    """Return the factor from YOLO's sixth column to radians clockwise; 0 if it is absent or may be a confidence."""
    sixths = []
    for file in files:
        with suppress(ValueError):  # reading the file will report it
            sixths += [coordinate(words[5]) for _, _, words in _yolo_lines(file) if len(words) == 6]
    if not all(0 <= value <= 1 for value in sixths):
        return math.pi / 180 if are_degrees(sixths) else 1.0
    if any(0 < value < 1 for value in sixths):
        log.warning("The sixth column of YOLO files such as %s is read as a confidence, and not as an angle.", files[0])
    return 0.0


def read_class_names(files: Sequence[Path], encoding: str | None = None) -> list[str]:
    """Return the names in a ``classes.txt``, a ``.names`` file or a data set's YAML, if ``files`` has one."""
    for file in files:
        if file.name.lower() == "classes.txt" or file.suffix.lower() == ".names":
            return [tidy(line) for line in read_text(file, encoding).split("\n") if tidy(line)]
        names = read_data_yaml(file, encoding).get("names", [])  # a list, or a mapping from class numbers
        try:
            if len(names):
                return [str(index if names[index] is None else names[index]) for index in range(len(names))]
        except (LookupError, TypeError) as error:
            raise InputError(f"{file} does not list class names from 0 under `names`. Correct it.") from error
    return []


def _keypoint_values(files: Sequence[Path], encoding: str | None) -> int:
    """Return how many numbers follow each box, if the data set's YAML declares keypoints."""
    for file in files:
        if (shape := read_data_yaml(file, encoding).get("kpt_shape")) is not None:
            if not (isinstance(shape, list) and len(shape) == 2 and all(isinstance(each, int) for each in shape)):
                raise InputError(f"{file} has a kpt_shape that is not two whole numbers. Correct it.")
            return math.prod(shape)
    return 0


def _has_keypoints(values: list[float], declared: int) -> bool:
    """Return whether keypoints follow a box. Undeclared ones show by a visibility flag of 2, which is no fraction."""
    flags = values[6::3]
    have_flags = len(values) % 3 == 1 and 2 in flags and set(flags) <= {0, 1, 2}
    return have_flags or (declared > 0 and len(values) in (4 + declared, 5 + declared))


def from_dota(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the image of each text file in the folders that hold a DOTA file."""
    texts = _texts_of_images(files, images)
    folders = {file.parent for file in texts if is_dota(file)}
    return (Labelled(image, read_dota(file, encoding), file) for file, image in texts.items() if file.parent in folders)


def is_dota(file: Path) -> bool:
    """Return whether the first line of a text file that is not blank is DOTA's."""
    _, line = next(_dota_lines(skim(file)), (0, ""))
    match = _DOTA_LINE.fullmatch(line)
    if match and re.fullmatch(rf"{_NUMBER}(\s+{_NUMBER})*", match["label"]):
        # A line of numbers alone may be one of YOLO's polygons, which have no large number after their class.
        return match["difficulty"] is not None and max(map(coordinate, match["corners"].split()[1:])) > _MOST_FRACTION
    return bool(match or _DOTA_HEADER.match(line))


def read_dota(path: Path, encoding: str | None = None) -> Labels:
    """Read a DOTA file: four corners in pixels, a class and a difficulty on each line, after an optional header.

    The corners are kept as polygons. An object whose difficulty is not 0 is ignored.
    """
    boxes = []
    for number, line in _dota_lines(read_text(path, encoding)):
        match = _DOTA_LINE.fullmatch(line)
        if match and all(map(math.isfinite, corners := list(map(coordinate, match["corners"].split())))):
            boxes.append(around(corners, match["label"])._replace(is_ignored=match["difficulty"] not in (None, "0")))
        elif not _DOTA_HEADER.match(line):
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} is not DOTA's `x1 y1 x2 y2 x3 y3 x4 y4 class "
                "difficulty`. Correct it."
            )
    return Labels(boxes)


def _dota_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines that are not blank or a comment. Commas between the values become spaces."""
    for number, line in enumerate(map(tidy, text.split("\n")), 1):
        if line and not line.startswith("#"):
            has_separators = len(line.split()) < 9 or ", " in line
            yield number, tidy(re.sub(r"\s*[,;]\s*", " ", line)) if has_separators else line
