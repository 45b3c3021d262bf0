"""LabelMe's JSON: one file an image, with polygons, rectangles, circles and points."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sartorch.errors import InputError
from sartorch.io.labels.box import (
    DEFAULT_LABEL,
    POINT_SIDE,
    Box,
    around,
    around_polygon,
    ignored,
    is_set,
    square,
    stated_size,
)
from sartorch.io.labels.format import LabelFormat, Labelled, matched, with_suffix
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.text.decoding import read_text, tidy

_IGNORED_LABEL = "__ignore__"  # LabelMe's own convention


def read_labelme(path: Path) -> Labelled | None:
    """With the image as the file names it. None if it is some other JSON."""
    text = read_text(path)
    if '"shapes"' not in text:
        return None
    try:
        content = json.loads(text)
        size = stated_size(content.get("imageHeight"), content.get("imageWidth"))
        return Labelled(Path(tidy(content.get("imagePath") or "")), list(map(_box, content["shapes"])), path, size)
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a valid LabelMe file ({cause}). Correct it.") from error


def _box(shape: dict[str, Any]) -> Box:
    label = tidy(str(shape.get("label") or "")) or DEFAULT_LABEL
    points = [(float(x), float(y)) for x, y in shape["points"]]
    kind = shape.get("shape_type")
    if kind == "circle":
        centre, rim = points
        box = square(*centre, 2 * math.dist(centre, rim), label)
    elif kind == "point":
        box = square(*points[0], POINT_SIDE, label)
    elif kind in ("rectangle", "mask"):
        box = around([x for x, _ in points], [y for _, y in points], label)
    else:
        box = around_polygon([value for point in points for value in point], label)
    flags = shape | (shape.get("flags") or {})
    return ignored(box) if label == _IGNORED_LABEL or is_set(flags.get("difficult")) else box


def _from_labelme(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    yield from matched(filter(None, map(read_labelme, with_suffix(files, ".json"))), images)


LABELME = LabelFormat((".json",), lambda file: read_labelme(file) is not None, _from_labelme, lists_empty_images=True)
