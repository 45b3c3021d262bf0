"""YOLO's text files: a class and a box, perhaps with an angle, or a polygon, in shares of the image's size."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import cycle
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.image import Image
from sartorch.io.labels.box import DEFAULT_LABEL, Box, are_degrees, around_polygon, coordinate, rotated
from sartorch.io.labels.data_yaml import class_names, read_data_yaml
from sartorch.io.labels.format import LabelFormat, Labelled, texts_of_images
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.text.decoding import read_text, tidy

log = logging.getLogger(__name__)

# A box may pass the image's edge. Further than a whole image beyond it, the numbers are taken not to be shares.
_LEAST_SHARE = -1
_MOST_SHARE = 2
_YOLO_LINE = re.compile(r"(\s*+#.*\n)*+\s*+\d+([.,]0*)?(e\+0+)?(\s+[\d.,e+-]+){4}")  # a class and four numbers


def read_yolo(
    path: Path, shape: tuple[int, int], classes: Sequence[str], to_radians: float = 0.0, keypoint_values: int = 0
) -> list[Box]:
    """The boxes of an image of this height and width.

    ``classes`` names the class numbers, from 0. ``to_radians`` is from ``angle_unit``. So many
    ``keypoint_values`` after a box are passed over.
    """
    height, width = shape
    boxes = []
    for number, line, words in _lines(path):
        try:
            class_number, *values = map(coordinate, words)
            if not class_number.is_integer():
                raise ValueError("the class is no whole number")
            if _has_keypoints(values, keypoint_values):
                values = values[:4]
            in_pixels = [share * side for share, side in zip(_polygon(values), cycle((width, height)))]
            angle = to_radians * values[4] if len(values) == 5 and to_radians else 0
            boxes.append(rotated(around_polygon(in_pixels, _label(int(class_number), classes)), angle))
        except ValueError as error:
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} is not `class x y width height` in shares of the "
                "image's size, 0 to 1. Correct it."
            ) from error
    return boxes


def angle_unit(files: Sequence[Path]) -> float:
    """Radians clockwise to one of a data set's sixth columns; 0 if it has none, or they can all be confidences."""
    sixths = []
    for file in files:
        with suppress(ValueError):  # reading the file will report it
            sixths += [coordinate(words[5]) for _, _, words in _lines(file) if len(words) == 6]
    if all(0 <= value <= 1 for value in sixths):
        if any(0 < value < 1 for value in sixths):
            log.warning(
                "The sixth column of YOLO files such as %s is read as a confidence, and not as an angle.", files[0]
            )
        return 0.0
    return math.pi / 180 if are_degrees(sixths) else 1.0


def _lines(path: Path) -> Iterator[tuple[int, str, list[str]]]:
    """The number, text and words of each line that has any, but for comments."""
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if words := tidy(line.partition("#")[0]).split():
            yield number, line, words


def read_class_names(files: Sequence[Path]) -> list[str]:
    """The names in a ``classes.txt``, a ``.names`` file or a data set's YAML, if ``files`` has one."""
    for file in files:
        if file.name.lower() == "classes.txt" or file.suffix.lower() == ".names":
            return [tidy(line) for line in read_text(file).split("\n") if tidy(line)]
        if names := class_names(file):
            return names
    return []


def _polygon(values: list[float]) -> list[float]:
    """The numbers after a line's class as points ``x, y, x, y, ...``: a polygon's, or two corners of a box."""
    if len(values) in (4, 5):  # the fifth is a confidence or an angle
        x, y, width, height = values[:4]
        values = [x - width / 2, y - height / 2, x + width / 2, y + height / 2]
    if len(values) < 4 or len(values) % 2:
        raise ValueError("the numbers are neither a box nor a polygon")
    if not all(_LEAST_SHARE <= value <= _MOST_SHARE for value in values):
        raise ValueError("the numbers are not shares of the image's size")
    return values


def _label(class_number: int, classes: Sequence[str]) -> str:
    if 0 <= class_number < len(classes):
        return classes[class_number]
    return DEFAULT_LABEL if class_number == 0 else str(class_number)


def _keypoint_values(files: Sequence[Path]) -> int:
    """How many numbers follow each box, if the data set's YAML declares keypoints."""
    for file in files:
        if (shape := read_data_yaml(file).get("kpt_shape")) is not None:
            if not (isinstance(shape, list) and len(shape) == 2 and all(isinstance(each, int) for each in shape)):
                raise InputError(f"{file} has a kpt_shape that is not two whole numbers. Correct it.")
            return math.prod(shape)
    return 0


def _has_keypoints(values: list[float], declared: int) -> bool:
    """Undeclared ones show by their flags of visibility, of which a 2 is no share."""
    flags = values[6::3]
    have_flags = len(values) % 3 == 1 and 2 in flags and set(flags) <= {0, 1, 2}
    return have_flags or (declared > 0 and len(values) in (4 + declared, 5 + declared))


def _from_yolo(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    texts = texts_of_images(files, images)
    classes = read_class_names(files) if texts else []  # a folder without YOLO labels may have any YAML
    keypoint_values = _keypoint_values(files) if texts else 0
    to_radians = 0.0 if keypoint_values else angle_unit(list(texts))
    for file, image in texts.items():
        try:
            with Image(image, scale="amplitude") as opened:  # with a scale given, no pixels are sampled to guess it
                shape = opened.shape
        except InputError:
            continue  # it is reported with the others that cannot be read
        yield Labelled(image, read_yolo(file, shape, classes, to_radians, keypoint_values), file)


YOLO = LabelFormat(
    (".txt",), lambda file: bool(_YOLO_LINE.match(read_text(file))), _from_yolo, lists_empty_images=False
)
