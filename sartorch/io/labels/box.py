"""What every label reader returns."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

CORNERS = ("xmin", "ymin", "xmax", "ymax")
DEFAULT_LABEL = "target"  #: of a box whose file gives it no class
POINT_SIDE = 8  #: pixels of the box that stands for a point

Polygon = tuple[tuple[float, float], ...]
Size = tuple[int, int]  #: an image's height and width


class Box(NamedTuple):
    """An upright box in pixels, from the image's top left corner.

    Attributes:
        xmin: The left edge.
        ymin: The top edge.
        xmax: The right edge.
        ymax: The bottom edge.
        label: The class of what it holds.
    """

    xmin: float
    ymin: float
    xmax: float
    ymax: float
    label: str


class MarkedBox(Box):
    """A box of which its label said more. It compares and unpacks as the ``Box`` that it is.

    Attributes:
        outline: The corners of a polygon or of a rotated box, as ``(x, y)`` in pixels.
        is_ignored: It is a crowd, or marked as difficult: it is neither a miss nor a false alarm.
    """

    outline: Polygon | None = None
    is_ignored = False


def polygon_of(box: Box) -> Polygon | None:
    """The box's polygon, if its label gave one."""
    return box.outline if isinstance(box, MarkedBox) else None


def is_ignored(box: Box) -> bool:
    """Whether it is a crowd, or marked as difficult."""
    return isinstance(box, MarkedBox) and box.is_ignored


def like(box: Box, xmin: float, ymin: float, xmax: float, ymax: float) -> MarkedBox:
    """A box with these edges, and all else of ``box``."""
    changed = MarkedBox(xmin, ymin, xmax, ymax, box.label)
    changed.outline = polygon_of(box)
    changed.is_ignored = is_ignored(box)
    return changed


def ignored(box: Box) -> Box:
    """``box``, marked so."""
    marked = like(box, box.xmin, box.ymin, box.xmax, box.ymax)
    marked.is_ignored = True
    return marked


def square(x: float, y: float, side: float, label: str) -> Box:
    """Centred on a point."""
    return around([x - side / 2, x + side / 2], [y - side / 2, y + side / 2], label)


def rotated(box: Box, radians: float) -> Box:
    """The upright box around ``box`` when that is turned clockwise about its centre, which is kept as its polygon."""
    if radians == 0:
        return box
    centre = (box.xmin + box.xmax) / 2, (box.ymin + box.ymax) / 2
    return around_polygon(rotated_corners(*centre, box.xmax - box.xmin, box.ymax - box.ymin, radians), box.label)


def around(xs: Sequence[float], ys: Sequence[float], label: str) -> Box:
    """The upright box around some points."""
    if not all(map(math.isfinite, [*xs, *ys])):
        raise ValueError("a coordinate is not a finite number")
    return Box(min(xs), min(ys), max(xs), max(ys), label)


def with_polygon(box: Box, polygon: Sequence[float]) -> Box:
    """``box``, keeping the points ``x, y, x, y, ...`` as its polygon if they are enough for a polygon."""
    points = tuple(zip(polygon[0::2], polygon[1::2], strict=False))
    if len(points) < 3 or not all(map(math.isfinite, polygon)):
        return box
    marked = like(box, box.xmin, box.ymin, box.xmax, box.ymax)
    marked.outline = points
    return marked


def around_polygon(polygon: Sequence[float], label: str) -> Box:
    """The upright box around points that are listed as ``x, y, x, y, ...``, with those as its polygon."""
    return with_polygon(around(polygon[0::2], polygon[1::2], label), polygon)


def rotated_corners(x: float, y: float, width: float, height: float, radians: float) -> list[float]:
    """``x, y, x, y, ...`` of a box that is centred on ``x, y``, and turned from the x axis toward the y axis."""
    cos = math.cos(radians)
    sin = math.sin(radians)
    corners = []
    for along, across in ((-width, -height), (width, -height), (width, height), (-width, height)):
        corners += [x + (along * cos - across * sin) / 2, y + (along * sin + across * cos) / 2]
    return corners


def are_degrees(angles: Iterable[float]) -> bool:
    """Whether a data set's angles go beyond a full turn in radians."""
    return any(abs(angle) > math.tau + 0.01 for angle in angles)


def is_set(flag: Any) -> bool:
    """Whether a flag is true, however a tool or a spreadsheet wrote it."""
    return str(flag).strip().lower() in ("1", "1.0", "1,0", "2", "true", "yes", "wahr", "vrai")


def stated_size(height: Any, width: Any) -> Size | None:
    """The size that a label file gives its image, if that is a size."""
    try:
        size = int(float(height)), int(float(width))
    except (TypeError, ValueError, OverflowError):
        return None
    return size if min(size) > 0 else None


def coordinate(text: str | None) -> float:
    """A number that a labelling tool wrote, with a decimal point or comma."""
    if text is None:
        raise ValueError("a coordinate is missing")
    return float(text.strip().replace(",", "."))
