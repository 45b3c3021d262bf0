"""``boxes.csv``: ``image,xmin,ymin,xmax,ymax`` and, if wanted, ``label``."""

from pathlib import Path

from sartorch.io.labels.box import Box, around
from sartorch.io.tables import read_table

_ALIASES = dict.fromkeys(["file", "filename", "path"], "image") | {"class": "label"}
_CORNERS = Box._fields[:4]


def read_boxes_csv(path: Path) -> dict[str, list[Box]]:
    """Each listed image's boxes. A row without coordinates lists an image that has none."""
    boxes: dict[str, list[Box]] = {}
    for row in read_table(path, ["image", *_CORNERS], _ALIASES):
        own = boxes.setdefault(row.text("image", required=True), [])
        corners = [value for name in _CORNERS if (value := row.number(name)) is not None]
        if 0 < len(corners) < 4:
            raise row.error(f"a box needs all of {', '.join(_CORNERS)}. Fill them in.")
        if corners and (corners[0] > corners[2] or corners[1] > corners[3]):
            raise row.error("xmax or ymax is less than xmin or ymin. Give corners, not a width and a height.")
        if corners:
            own.append(around(corners[::2], corners[1::2], row.text("label") or "target"))
    return boxes
