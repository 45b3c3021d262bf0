"""The labels of an image as ``Instances``, and the shapes in label files from which they are made."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sartorch.detect import Instances
from sartorch.detect.boxes.geometry import of_polygons
from sartorch.errors import InputError
from sartorch.io.text import tidy

CORNERS = ("xmin", "ymin", "xmax", "ymax")
DEFAULT_LABEL = "target"  #: the class of a box whose file gives it none
POINT_SIDE = 8  #: the side in pixels of the box that stands for a point

Polygon = tuple[tuple[float, float], ...]  #: the ``x, y`` of its corners, in pixels
Size = tuple[int, int]  #: an image's height and width


class Shape(NamedTuple):
    """One row of ``Labels``, as a reader parses it.

    Attributes:
        label: The name of its class.
        box: The xmin, ymin, xmax and ymax of its upright box, in pixels from the image's top left corner.
        polygon: Its corners, if it was drawn as a polygon or a rotated box.
        is_ignored: Whether it is a crowd or is marked as difficult, and so is neither a miss nor a false alarm.
    """

    label: str
    box: tuple[float, ...]
    polygon: Polygon | None = None
    is_ignored: bool = False


class Labels(Instances):
    """The ``Instances`` of an image's labels, with the names of their classes beside them.

    A mask indexes them, and iterating gives each as a ``Shape``.

    Args:
        shapes: The labelled objects.

    Attributes:
        boxes: ``[K, 4]`` on the CPU. They are float64, which keeps the numbers that the label file has.
        names: The name of each one's class.
        polygons: The corners of each that was drawn as a polygon or a rotated box, and None for the others.
        is_ignored: Whether each is a crowd, or is marked as difficult.
    """

    def __init__(self, shapes: Iterable[Shape] = ()) -> None:
        shapes = list(shapes)
        super().__init__(torch.tensor([each.box for each in shapes], dtype=torch.float64, device="cpu").view(-1, 4))
        self.names = [each.label for each in shapes]
        self.polygons = [each.polygon for each in shapes]
        self.is_ignored = [each.is_ignored for each in shapes]

    def __iter__(self) -> Iterator[Shape]:
        return map(Shape, self.names, map(tuple, self.boxes.tolist()), self.polygons, self.is_ignored)

    def __getitem__(self, which: Tensor) -> "Labels":
        shapes = list(self)
        return Labels(shapes[position] for position in torch.arange(len(self), device="cpu")[which].tolist())

    def renamed(self, spelling: Mapping[str, str]) -> "Labels":
        """Return a copy in which each class that ``spelling`` lists has its new name."""
        return Labels(shape._replace(label=spelling.get(shape.label, shape.label)) for shape in self)

    def numbered(self, classes: Sequence[str] = (), oriented: bool = False) -> Instances:
        """Return the plain float32 ``Instances`` that detectors and metrics take.

        Args:
            classes: The names whose positions are the classes' numbers. Without them, all boxes are of class 0.
            oriented: Also fit an oriented box to each polygon.
        """
        numbers = self.classes.new_tensor(list(map(classes.index, self.names))) if classes else None
        return Instances(self.boxes.float(), classes=numbers, oriented=of_polygons(self.polygons) if oriented else None)


class Labelled(NamedTuple):
    """An image and its labels."""

    image: Path
    labels: Labels
    label_file: Path | None = None  #: where the labels came from; the first, if from several
    size: Size | None = None  #: of the image, as that file gives it
    unsearched: list[list[int]] | None = None  #: if the labels began as a search: the boxes that it left out


def around(points: Sequence[float], label: str, radians: float = 0) -> Shape:
    """Return the upright box around the points ``x, y, x, y, ...``. Three or more become its polygon too.

    With ``radians``, that box is rotated clockwise about its centre, and the result is the box around its corners.
    """
    if not all(map(math.isfinite, points)):
        raise ValueError("a coordinate is not a finite number")
    xmin, ymin, xmax, ymax = box = min(points[0::2]), min(points[1::2]), max(points[0::2]), max(points[1::2])
    if radians:
        return around(rotated_corners((xmin + xmax) / 2, (ymin + ymax) / 2, xmax - xmin, ymax - ymin, radians), label)
    return with_polygon(Shape(tidy(label) or DEFAULT_LABEL, box), points)


def square(x: float, y: float, side: float, label: str) -> Shape:
    """Return the square that is centred on a point."""
    return around([x - side / 2, y - side / 2, x + side / 2, y + side / 2], label)


def with_polygon(shape: Shape, polygon: Sequence[float]) -> Shape:
    """Give a shape the points ``x, y, x, y, ...`` as its polygon, if they are finite and at least three."""
    points = tuple(zip(polygon[0::2], polygon[1::2], strict=False))
    return shape._replace(polygon=points) if len(points) >= 3 and all(map(math.isfinite, polygon)) else shape


def rotated_corners(x: float, y: float, width: float, height: float, radians: float) -> list[float]:
    """Return the corners ``x, y, x, y, ...`` of a box centred on ``x, y`` and rotated from the x axis toward y."""
    cos, sin = math.cos(radians), math.sin(radians)
    corners = []
    for along, across in ((-width, -height), (width, -height), (width, height), (-width, height)):
        corners += [x + (along * cos - across * sin) / 2, y + (along * sin + across * cos) / 2]
    return corners


def are_degrees(angles: Iterable[float]) -> bool:
    """Return whether a data set's angles must be degrees, because one goes beyond a full turn in radians."""
    return any(abs(angle) > math.tau + 0.01 for angle in angles)


def is_set(flag: Any) -> bool:
    """Return whether a flag is true, however a tool or a spreadsheet wrote it."""
    return str(flag).strip().lower() in ("1", "1.0", "1,0", "2", "true", "yes", "wahr", "vrai")


def stated_size(height: Any, width: Any) -> Size | None:
    """Return the size that a label file gives its image, or None unless both sides are positive numbers."""
    try:
        size = int(float(height)), int(float(width))
    except (TypeError, ValueError, OverflowError):
        return None
    return size if min(size) > 0 else None


def coordinate(value: Any) -> float:
    """Parse a number that a labelling tool wrote, with a decimal point or a decimal comma."""
    if value is None:
        raise ValueError("a coordinate is missing")
    return float(str(value).strip().replace(",", "."))


@contextmanager
def faults_in(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a malformed label file raises into an ``InputError`` that names it."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a valid {kind} ({cause}). Correct it.") from error
