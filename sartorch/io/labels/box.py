"""What every label reader returns."""

import math
from collections.abc import Sequence
from typing import NamedTuple

CORNERS = ("xmin", "ymin", "xmax", "ymax")
DEFAULT_LABEL = "target"  #: of a box whose file gives it no class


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


def around(xs: Sequence[float], ys: Sequence[float], label: str) -> Box:
    """The upright box around some points."""
    if not all(map(math.isfinite, [*xs, *ys])):
        raise ValueError("a coordinate is not a finite number")
    return Box(min(xs), min(ys), max(xs), max(ys), label)


def around_outline(outline: Sequence[float], label: str) -> Box:
    """The upright box around points that are listed as ``x, y, x, y, ...``."""
    return around(outline[0::2], outline[1::2], label)


def around_rotated(x: float, y: float, width: float, height: float, radians: float, label: str) -> Box:
    """The upright box around a rotated one that is centred on ``x, y``."""
    cos = abs(math.cos(radians))
    sin = abs(math.sin(radians))
    across = (width * cos + height * sin) / 2
    down = (width * sin + height * cos) / 2
    return around([x - across, x + across], [y - down, y + down], label)


def coordinate(text: str | None) -> float:
    """A number that a labelling tool wrote, with a decimal point or comma."""
    if text is None:
        raise ValueError("a coordinate is missing")
    return float(text.strip().replace(",", "."))
