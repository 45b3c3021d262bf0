"""YOLO's text files: a class and a box, or a polygon, in shares of the image's size."""

import re
from collections.abc import Sequence
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.labels.box import Box, around, coordinate
from sartorch.io.text import read_text, tidy


def read_yolo(path: Path, shape: tuple[int, int], classes: Sequence[str]) -> list[Box]:
    """The boxes of an image of this height and width."""
    boxes = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not (words := tidy(line.partition("#")[0]).split()):
            continue
        try:
            index, values = int(coordinate(words[0])), [coordinate(word) for word in words[1:]]
            if len(values) in (4, 5):  # the fifth is a confidence
                x, y, width, height = values[:4]
                values = [x - width / 2, y - height / 2, x + width / 2, y + height / 2]
            if len(values) < 4 or len(values) % 2 or not all(-1 <= value <= 2 for value in values):
                raise ValueError
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} is not `class x y width height` in shares of the image's size, "
                "0 to 1. Correct it."
            ) from error
        label = classes[index] if 0 <= index < len(classes) else "target" if index == 0 else str(index)
        boxes.append(around([x * shape[1] for x in values[::2]], [y * shape[0] for y in values[1::2]], label))
    return boxes


def read_class_names(files: Sequence[Path]) -> list[str]:
    """The names in a ``classes.txt``, a ``.names`` file or a data set's YAML, if ``files`` has one."""
    import yaml

    for file in files:
        if file.name.lower() == "classes.txt" or file.suffix.lower() == ".names":
            return [tidy(line) for line in read_text(file).split("\n") if tidy(line)]
        if file.suffix.lower() in (".yaml", ".yml") and re.search(r"^names\s*:", text := read_text(file), re.M):
            try:
                names = yaml.safe_load(text)["names"]
                return [str(names[index]) for index in range(len(names))]
            except (yaml.YAMLError, LookupError, TypeError) as error:
                raise InputError(f"{file} does not list class names from 0 under `names`. Correct it.") from error
    return []
