"""Labels in tables: ``boxes.csv``, tables of boxes under other names, and points as in ``points.csv`` or xView3."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sartorch.errors import InputError
from sartorch.io.bands import is_auxiliary, polarisation_in
from sartorch.io.labels.names import IMAGE_COLUMNS, ImageIndex, with_suffix
from sartorch.io.labels.reviewed import has_verdicts
from sartorch.io.labels.searched import as_searched, unsearched_in
from sartorch.io.labels.shapes import (
    CORNERS,
    DEFAULT_LABEL,
    POINT_SIDE,
    Labelled,
    Labels,
    Shape,
    around,
    is_set,
)
from sartorch.io.tables import TABLE_SUFFIXES, find_columns, numbers, read_table, row_error, texts
from sartorch.io.text import peek

_BOX_ALIASES = {"file": "image", "filename": "image", "path": "image", "class": "label"}
_BOX_COLUMNS = {
    "image": IMAGE_COLUMNS,
    "xmin": ("xmin", "x1", "left"),
    "ymin": ("ymin", "y1", "top"),
    "xmax": ("xmax", "x2", "right"),
    "ymax": ("ymax", "y2", "bottom"),
}
_LABEL_COLUMN = {"label": ("label", "class", "classname", "labelname", "category", "type")}
_OF_OTHER_TABLES = {"": ("score", "confidence", "conf", "x3")}  # a detector's answers, or polygons


def read_boxes_csv(
    path: Path, aliases: dict[str, str] = _BOX_ALIASES, encoding: str | None = None
) -> dict[str, Labels]:
    """Read the labels of each image in a table of boxes. A row without coordinates lists an image that has none."""
    table = read_table(path, ["image", *CORNERS], aliases, encoding)
    images = texts(table, "image", required=True)
    corners = _number_columns(table, CORNERS)
    is_box = ~np.isnan(corners).all(1)
    if len(lines := table.index[is_box & np.isnan(corners).any(1)]):
        raise row_error(table, lines[0], f"a box needs all of {', '.join(CORNERS)}. Fill them in.")
    if len(lines := table.index[(corners[:, :2] > corners[:, 2:]).any(1)]):
        problem = "xmax or ymax is less than xmin or ymin. Give corners, not a width and a height."
        raise row_error(table, lines[0], problem)
    boxes = corners[is_box]
    if (boxes <= 1).all() and (boxes[:, 2] % 1).any():
        raise InputError(f"{path} has no corner beyond 1, so they are shares of the image's size. Give them in pixels.")
    shapes: dict[str, list[Shape]] = {image: [] for image in images}
    for image, label, box in zip(images[is_box], texts(table, "label")[is_box], boxes.tolist(), strict=True):
        shapes[image].append(Shape(label or DEFAULT_LABEL, tuple(box)))
    return {image: Labels(own) for image, own in shapes.items()}


def _number_columns(table: "pd.DataFrame", columns: Sequence[str]) -> np.ndarray:
    """Return ``[rows, columns]`` of floats, with NaN for a blank cell or a missing column."""
    return np.column_stack([numbers(table, column) for column in columns])


def is_boxes_csv(file: Path) -> bool:
    """Return whether a file is named ``boxes.csv``, and is no reviewed table of detections."""
    return file.name.lower() == "boxes.csv" and not has_verdicts(file)


def from_boxes_csv(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the images that each ``boxes.csv`` lists."""
    for file in filter(is_boxes_csv, files):
        yield from _matched(read_boxes_csv(file, encoding=encoding), file, images)


def _matched(by_name: dict[str, Labels], file: Path, images: ImageIndex) -> Iterator[Labelled]:
    """Yield the images that a table of boxes names, and the others that the search which wrote it looked at."""
    by_image: dict[Path, list[Shape]] = defaultdict(list)
    for name, labels in by_name.items():
        by_image[images.require(name, file)] += labels
    return as_searched({image: Labels(own) for image, own in by_image.items()}, file, unsearched_in(file, images))


def box_table_aliases(file: Path) -> dict[str, str] | None:
    """Return the column aliases of a box table, or None if the file is some other table."""
    if find_columns(file, _OF_OTHER_TABLES):
        return None
    return find_columns(file, _BOX_COLUMNS | _LABEL_COLUMN) or find_columns(file, _BOX_COLUMNS)


def from_other_tables(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the images that box tables of any name list."""
    for file in files:
        if file.suffix.lower() in TABLE_SUFFIXES and (aliases := box_table_aliases(file)):
            yield from _matched(read_boxes_csv(file, aliases, encoding), file, images)


if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

_POINT_ALIASES = {
    **dict.fromkeys(["sceneid", "file", "filename", "path"], "image"),
    **dict.fromkeys(["detectscenecolumn", "column", "col"], "x"),
    **dict.fromkeys(["detectscenerow", "row"], "y"),
    "class": "label",
    "vessellengthm": "lengthm",
}
_XVIEW3_METRES = 10  # the side of its pixels
_XVIEW3_COLUMN = re.compile(r"detect[\W_]?scene[\W_]?row", re.IGNORECASE)


def holds_points(path: Path) -> bool:
    """Return whether a ``.csv`` is a ``points.csv`` or one of xView3's tables."""
    return path.name.lower() == "points.csv" or bool(_XVIEW3_COLUMN.search(peek(path)))


def read_points(path: Path, encoding: str | None = None) -> dict[str, Labels]:
    """Read a table of points by image or scene. Each gets its own bounds, or a square as long as the vessel."""
    table = read_table(path, ["image", "x", "y"], _POINT_ALIASES, encoding)
    images = texts(table, "image", required=True)
    points = _number_columns(table, ["x", "y"])
    if len(lines := table.index[np.isnan(points).any(1)]):
        raise row_error(table, lines[0], "a point needs its column and its row. Fill them in.")
    centres = points + 0.5
    halves = np.fmax(POINT_SIDE, _number_columns(table, ["lengthm"]) / _XVIEW3_METRES) / 2
    bounds = _number_columns(table, ["left", "top", "right", "bottom"]) + np.array([0, 0, 1, 1])  # they are inclusive
    boxes = np.where(np.isnan(bounds).any(1, keepdims=True), np.hstack([centres - halves, centres + halves]), bounds)
    is_vessel = texts(table, "isvessel")
    labels = is_vessel.map(lambda flag: "ship" if is_set(flag) else "structure")
    labels = labels.where(is_vessel != "", texts(table, "label"))
    is_doubtful = (texts(table, "confidence").str.upper() == "LOW") | ((is_vessel == "") & ("isvessel" in table))
    shapes = defaultdict(list)
    for image, label, box, is_ignored in zip(images, labels, boxes.tolist(), is_doubtful, strict=True):
        shapes[image].append(around(box[0::2], box[1::2], label or DEFAULT_LABEL)._replace(is_ignored=is_ignored))
    return {image: Labels(own) for image, own in shapes.items()}


def from_points(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the images that tables of points list.

    xView3 names a scene's folder, and lists far more scenes than most people download.
    """
    in_folder = defaultdict(list)
    for image in images.files:
        if polarisation_in(image.stem) or not is_auxiliary(image.stem):
            in_folder[image.parent.name.casefold()].append(image)
    for file in filter(holds_points, with_suffix(files, ".csv")):
        absent = []
        for name, labels in read_points(file, encoding).items():
            if found := images.find(name, file) or next(iter(in_folder.get(name.casefold(), [])), None):
                yield Labelled(found, labels, file)
            else:
                absent.append(name)
        if absent:
            log.warning("%s: skipped %d scenes that are not there, such as %s.", file, len(absent), absent[0])
