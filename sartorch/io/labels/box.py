# LEFTOVER: the whole file, until nothing reads a label as a tuple
from typing import Any, NamedTuple

from sartorch.io.labels.shapes import CORNERS, is_set, rotated_corners  # noqa: F401


class _Box(NamedTuple):
    xmin: float
    ymin: float
    xmax: float
    ymax: float
    label: str


class Box(_Box):
    outline: Any = None


def polygon_of(box: Any) -> Any:
    return box.outline
