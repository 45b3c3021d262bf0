"""``boxes.csv``: ``image,xmin,ymin,xmax,ymax`` and, if wanted, ``label``; and such tables under other names."""

from collections.abc import Iterator
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.labels.box import CORNERS, DEFAULT_LABEL, Box, around
from sartorch.io.labels.format import LabelFormat, Labelled
from sartorch.io.labels.image_index import IMAGE_COLUMNS, ImageIndex
from sartorch.io.text.tables import TABLE_SUFFIXES, Row, find_columns, read_table

_TABLE = "boxes.csv"
_ALIASES = {"file": "image", "filename": "image", "path": "image", "class": "label"}
_COLUMNS = {
    "image": IMAGE_COLUMNS,
    "xmin": ("xmin", "x1", "left"),
    "ymin": ("ymin", "y1", "top"),
    "xmax": ("xmax", "x2", "right"),
    "ymax": ("ymax", "y2", "bottom"),
}
_LABEL_COLUMN = {"label": ("label", "class", "classname", "labelname", "category", "type")}
_OF_OTHER_TABLES = {"": ("score", "confidence", "conf", "x3")}  # a detector's answers, or polygons


def read_boxes_csv(path: Path, aliases: dict[str, str] = _ALIASES) -> dict[str, list[Box]]:
    """Each listed image's boxes. A row without coordinates lists an image that has none."""
    boxes: dict[str, list[Box]] = {}
    for row in read_table(path, ["image", *CORNERS], aliases):
        image = row.text("image", required=True)
        boxes.setdefault(image, [])
        if box := _box(row):
            boxes[image].append(box)
    every = [box for own in boxes.values() for box in own]
    if every and all(max(box[:4]) <= 1 for box in every) and any(box.xmax % 1 for box in every):
        raise InputError(f"{path} has no corner beyond 1, so they are shares of the image's size. Give them in pixels.")
    return boxes


def _box(row: Row) -> Box | None:
    cells = [row.number(name) for name in CORNERS]
    corners = [value for value in cells if value is not None]
    if not corners:
        return None
    if len(corners) < len(CORNERS):
        raise row.error(f"a box needs all of {', '.join(CORNERS)}. Fill them in.")
    xmin, ymin, xmax, ymax = corners
    if xmin > xmax or ymin > ymax:
        raise row.error("xmax or ymax is less than xmin or ymin. Give corners, not a width and a height.")
    return around([xmin, xmax], [ymin, ymax], row.text("label") or DEFAULT_LABEL)


def _from_tables(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    for file in files:
        if file.name.lower() == _TABLE:
            for name, boxes in read_boxes_csv(file).items():
                yield Labelled(images.require(name, file), boxes, file)


def _aliases(file: Path) -> dict[str, str] | None:
    """Those to read it with, if it is a table of boxes."""
    if find_columns(file, _OF_OTHER_TABLES):
        return None
    return find_columns(file, _COLUMNS | _LABEL_COLUMN) or find_columns(file, _COLUMNS)


def _from_other_tables(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    for file in files:
        if file.suffix.lower() in TABLE_SUFFIXES and (aliases := _aliases(file)):
            for name, boxes in read_boxes_csv(file, aliases).items():
                yield Labelled(images.require(name, file), boxes, file)


BOXES_CSV = LabelFormat((".csv",), lambda file: file.name.lower() == _TABLE, _from_tables, lists_empty_images=False)
OTHER_TABLES = LabelFormat(TABLE_SUFFIXES, lambda file: bool(_aliases(file)), _from_other_tables, False)
