"""Labels in tables: ``boxes.csv``, tables of boxes under other names, and points as in ``points.csv`` or xView3."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sartorch.errors import InputError
from sartorch.io.bands import is_auxiliary, polarisation_in
from sartorch.io.labels.names import IMAGE_COLUMNS, ImageIndex
from sartorch.io.labels.reviewed import as_searched, has_verdicts, unsearched_in
from sartorch.io.labels.shapes import CORNERS, POINT_SIDE, Labelled, Labels, Shape, around, is_set
from sartorch.io.tables import find_columns, number_columns, read_table, refuse_rows, texts
from sartorch.io.text import peek

log = logging.getLogger(__name__)

_BOX_ALIASES = {"file": "image", "filename": "image", "path": "image", "class": "label"}
_POINT_ALIASES = {
    **_BOX_ALIASES,
    **{"sceneid": "image", "detectscenecolumn": "x", "detectscenerow": "y", "vessellengthm": "lengthm"},  # xView3's
    **{"column": "x", "col": "x", "row": "y"},
}
_BOX_COLUMNS = {
    "image": IMAGE_COLUMNS,
    "xmin": ("xmin", "x1", "left"),
    "ymin": ("ymin", "y1", "top"),
    "xmax": ("xmax", "x2", "right"),
    "ymax": ("ymax", "y2", "bottom"),
}
_LABEL_COLUMN = {"label": ("label", "class", "classname", "labelname", "category", "type")}
_OF_OTHER_TABLES = {"": ("score", "confidence", "conf", "x3")}  # a detector's answers, or polygons
_XVIEW3_METRES = 10  # the side of its pixels


def is_boxes_csv(file: Path) -> bool:
    """Return whether a file is named ``boxes.csv``, and is no reviewed table of detections."""
    return file.name.lower() == "boxes.csv" and not has_verdicts(file)


def box_aliases(file: Path) -> dict[str, str] | None:
    """Return the column aliases of a box table under another name, or None if the file is some other table."""
    if find_columns(file, _OF_OTHER_TABLES):
        return None
    return find_columns(file, _BOX_COLUMNS | _LABEL_COLUMN) or find_columns(file, _BOX_COLUMNS)


def from_boxes(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the images that tables of boxes name, and the others that a search which wrote one looked at."""
    for file in files:
        by_image: dict[Path, list[Shape]] = defaultdict(list)
        for name, shapes in read_boxes_csv(file, encoding).items():
            by_image[images.require(name, file)] += shapes
        yield from as_searched(by_image, file, unsearched_in(file, images))


def read_boxes_csv(path: Path, encoding: str | None = None) -> dict[str, list[Shape]]:
    """Read the boxes of each image in a table. A row without coordinates lists an image that has none."""
    aliases = _BOX_ALIASES if is_boxes_csv(path) else box_aliases(path)
    table = read_table(path, ["image", *CORNERS], aliases, encoding)
    images = texts(table, "image", required=True)
    corners = number_columns(table, CORNERS)
    is_box = ~np.isnan(corners).all(1)
    refuse_rows(table, is_box & np.isnan(corners).any(1), f"a box needs all of {', '.join(CORNERS)}. Fill them in.")
    is_reversed = (corners[:, :2] > corners[:, 2:]).any(1)
    refuse_rows(table, is_reversed, "xmax or ymax is less than xmin or ymin. Give corners, not a width and a height.")
    boxes = corners[is_box]
    if (boxes <= 1).all() and (boxes[:, 2] % 1).any():
        raise InputError(f"{path} has no corner beyond 1, so they are shares of the image's size. Give them in pixels.")
    shapes: dict[str, list[Shape]] = {image: [] for image in images}
    for image, label, box in zip(images[is_box], texts(table, "label")[is_box], boxes.tolist(), strict=True):
        shapes[image].append(around(box, label))
    return shapes


def holds_points(path: Path) -> bool:
    """Return whether a ``.csv`` is a ``points.csv`` or one of xView3's tables."""
    return path.name.lower() == "points.csv" or bool(re.search(r"(?i)detect[\W_]?scene[\W_]?row", peek(path)))


def from_points(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the images that tables of points list.

    xView3 names a scene's folder, and lists far more scenes than most people download.
    """
    radar = [image for image in images.files if polarisation_in(image.stem) or not is_auxiliary(image.stem)]
    first_in_folder = {image.parent.name.casefold(): image for image in reversed(radar)}
    for file in files:
        absent = []
        for name, shapes in read_points(file, encoding).items():
            if found := images.find(name, file) or first_in_folder.get(name.casefold()):
                yield Labelled(found, Labels(shapes), file)
            else:
                absent.append(name)
        if absent:
            log.warning("%s: skipped %d scenes that are not there, such as %s.", file, len(absent), absent[0])


def read_points(path: Path, encoding: str | None = None) -> dict[str, list[Shape]]:
    """Read a table of points by image or scene. Each gets its own bounds, or a square as long as the vessel."""
    table = read_table(path, ["image", "x", "y"], _POINT_ALIASES, encoding)
    images = texts(table, "image", required=True)
    centres = number_columns(table, ["x", "y"]) + 0.5
    refuse_rows(table, np.isnan(centres).any(1), "a point needs its column and its row. Fill them in.")
    halves = np.fmax(POINT_SIDE, number_columns(table, ["lengthm"]) / _XVIEW3_METRES) / 2
    bounds = number_columns(table, ["left", "top", "right", "bottom"]) + np.array([0, 0, 1, 1])  # they are inclusive
    boxes = np.where(np.isnan(bounds).any(1, keepdims=True), np.hstack([centres - halves, centres + halves]), bounds)
    is_vessel = texts(table, "isvessel")
    labels = is_vessel.map(lambda flag: "ship" if is_set(flag) else "structure")
    labels = labels.where(is_vessel != "", texts(table, "label"))
    is_doubtful = (texts(table, "confidence").str.upper() == "LOW") | ((is_vessel == "") & ("isvessel" in table))
    shapes = defaultdict(list)
    for image, label, box, is_ignored in zip(images, labels, boxes.tolist(), is_doubtful, strict=True):
        shapes[image].append(around(box, label)._replace(is_ignored=is_ignored))
    return shapes
