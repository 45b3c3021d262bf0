"""Pascal VOC's XML, with upright or rotated boxes."""

import re
from pathlib import Path
from xml.etree import ElementTree

from sartorch.errors import InputError
from sartorch.io.labels.box import Box, around, around_rotated, coordinate
from sartorch.io.text import read_text, tidy


def read_voc(path: Path) -> tuple[str, list[Box]] | None:
    """The image name that the file gives, and its boxes. None if it is some other XML."""
    with path.open("rb") as file:
        declared = re.match(rb"\s*<\?xml[^>]*encoding=['\"]([\w-]+)", file.read(200))
    text = read_text(path, declared[1].decode() if declared else None).strip()
    if text and not re.search(r"<(\w+:)?annotation[\s>/]", text, re.I):
        return None
    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities, which labels do not need. Remove them.")
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", text))
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2].lower()
        return tidy(root.findtext("filename") or ""), [_box(item) for item in root.iter("object")]
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{path} is not a valid VOC label file ({error}). Correct it.") from error


def _box(item: ElementTree.Element) -> Box:
    label = tidy(item.findtext("name") or "") or "target"
    for shape in item:  # an upright box wins over a rotated one beside it
        if shape.tag == "bndbox" and shape.find("xmin") is not None:
            xmin, ymin, xmax, ymax = (coordinate(shape.findtext(name)) for name in Box._fields[:4])
            return around([xmin, xmax], [ymin, ymax], label)
    for shape in item:
        if shape.find("x4") is not None:
            xs, ys = ([coordinate(shape.findtext(f"{axis}{corner}")) for corner in "1234"] for axis in "xy")
            return around(xs, ys, label)
        if shape.find("cx") is not None:
            x, y, width, height, angle = (coordinate(shape.findtext(name)) for name in ("cx", "cy", "w", "h", "angle"))
            return around_rotated(x, y, width, height, angle, label)
    raise ValueError(f"the object {label!r} has no bndbox, robndbox or corners x1 to y4")
