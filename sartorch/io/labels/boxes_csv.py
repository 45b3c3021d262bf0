"""``boxes.csv``: ``image,xmin,ymin,xmax,ymax`` and, if wanted, ``label``."""

from collections.abc import Iterator
from pathlib import Path

from sartorch.io.labels.box import CORNERS, DEFAULT_LABEL, Box, around
from sartorch.io.labels.format import LabelFormat, Labelled
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.text.tables import Row, read_table

_TABLE = "boxes.csv"
_ALIASES = {"file": "image", "filename": "image", "path": "image", "class": "label"}


def read_boxes_csv(path: Path) -> dict[str, list[Box]]:
    """Each listed image's boxes. A row without coordinates lists an image that has none."""
    boxes: dict[str, list[Box]] = {}
    for row in read_table(path, ["image", *CORNERS], _ALIASES):
        image = row.text("image", required=True)
        boxes.setdefault(image, [])
        if box := _box(row):
            boxes[image].append(box)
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


BOXES_CSV = LabelFormat(".csv", lambda file: file.name.lower() == _TABLE, _from_tables, lists_empty_images=False)
