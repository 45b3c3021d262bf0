"""Targets as points: xView3's tables, or a ``points.csv`` with ``image,x,y`` and, if wanted, ``label``."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from sartorch.io.band_names import is_auxiliary, polarisation_in
from sartorch.io.labels.box import DEFAULT_LABEL, POINT_SIDE, Box, around, ignored, is_set, square
from sartorch.io.labels.format import LabelFormat, Labelled, with_suffix
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.text.decoding import peek
from sartorch.io.text.tables import Row, read_table

log = logging.getLogger(__name__)

_ALIASES = {
    **dict.fromkeys(["sceneid", "file", "filename", "path"], "image"),
    **dict.fromkeys(["detectscenecolumn", "column", "col"], "x"),
    **dict.fromkeys(["detectscenerow", "row"], "y"),
    "class": "label",
    "vessellengthm": "lengthm",
}
_XVIEW3_COLUMN = re.compile(r"detect[\W_]?scene[\W_]?row", re.IGNORECASE)


def holds_points(path: Path) -> bool:
    """Whether a ``.csv`` is such a table."""
    return path.name.lower() == "points.csv" or bool(_XVIEW3_COLUMN.search(peek(path)))


def read_points(path: Path) -> dict[str, list[Box]]:
    """A box around each point, by its image or scene: its own bounds, or a square as long as the vessel."""
    boxes: dict[str, list[Box]] = {}
    for row in read_table(path, ["image", "x", "y"], _ALIASES):
        boxes.setdefault(row.text("image", required=True), []).append(_box(row))
    return boxes


def _box(row: Row) -> Box:
    x, y = row.number("x"), row.number("y")
    if x is None or y is None:
        raise row.error("a point needs its column and its row. Fill them in.")
    label = row.text("label") or DEFAULT_LABEL
    if is_vessel := row.text("isvessel"):
        label = "ship" if is_set(is_vessel) else "structure"
    left, right, top, bottom = (row.number(edge) for edge in ("left", "right", "top", "bottom"))
    if left is not None and right is not None and top is not None and bottom is not None:
        box = around([left, right + 1], [top, bottom + 1], label)
    else:
        length = (row.number("lengthm") or 0) / 10  # xView3's metres a pixel
        box = square(x + 0.5, y + 0.5, max(POINT_SIDE, length), label)
    is_doubtful = row.text("confidence").upper() == "LOW" or ("isvessel" in row.cells and not is_vessel)
    return ignored(box) if is_doubtful else box


def _from_points(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    """xView3 names a scene's folder, and lists far more scenes than most people download."""
    in_folder = defaultdict(list)
    for image in images.files:
        if polarisation_in(image.stem) or not is_auxiliary(image.stem):
            in_folder[image.parent.name.casefold()].append(image)
    for file in filter(holds_points, with_suffix(files, ".csv")):
        absent = []
        for name, boxes in read_points(file).items():
            if found := images.find(name, file) or next(iter(in_folder.get(name.casefold(), [])), None):
                yield Labelled(found, boxes, file)
            else:
                absent.append(name)
        if absent:
            log.warning("%s: skipped %d scenes that are not there, such as %s.", file, len(absent), absent[0])


POINTS = LabelFormat((".csv",), holds_points, _from_points, lists_empty_images=True)
