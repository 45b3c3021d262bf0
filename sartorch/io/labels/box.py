"""What every label reader returns."""

import math
from collections.abc import Sequence
from typing import NamedTuple


class Box(NamedTuple):
    """An upright box in pixels, from the image's top left corner."""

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


def around_rotated(x: float, y: float, width: float, height: float, radians: float, label: str) -> Box:
    """The upright box around a rotated one that is centred on ``x, y``."""
    cos, sin = abs(math.cos(radians)), abs(math.sin(radians))
    across, down = (width * cos + height * sin) / 2, (width * sin + height * cos) / 2
    return around([x - across, x + across], [y - down, y + down], label)


def coordinate(text: str | None) -> float:
    """A number that a labelling tool wrote, with a decimal point or comma."""
    if text is None:
        raise ValueError("a coordinate is missing")
    return float(text.strip().replace(",", "."))
