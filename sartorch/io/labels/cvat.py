"""CVAT's own XML for images: one file, with boxes and ellipses that may be turned, polygons, masks and points."""

import logging
import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

from sartorch.errors import InputError
from sartorch.io.labels.box import DEFAULT_LABEL, POINT_SIDE, Box, around, around_polygon, coordinate, rotated, square
from sartorch.io.labels.format import LabelFormat, Labelled, with_suffix
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.labels.xml_text import read_label_xml, xml_text
from sartorch.io.text.decoding import tidy

log = logging.getLogger(__name__)

_ROOT_TAG = re.compile(r"<annotations[\s>]")
_IMAGE_TAG = re.compile(r"<image\s")
_SHAPES = ("box", "polygon", "polyline", "ellipse", "mask", "points")


def read_cvat(path: Path) -> dict[str, list[Box]] | None:
    """Each listed image's boxes. None if it is some other XML."""
    text = xml_text(path)
    if not (_ROOT_TAG.search(text) and _IMAGE_TAG.search(text)):
        return None
    images = list(read_label_xml(path, text, "CVAT").iter("image"))
    others = Counter(shape.tag for image in images for shape in image if shape.tag not in (*_SHAPES, "tag"))
    for kind, count in others.items():
        log.warning("%s: %d shapes of the kind %s are not read. Draw them as boxes or polygons.", path, count, kind)
    try:
        return {
            tidy(image.get("name", "")): [box for shape in image if shape.tag in _SHAPES for box in _boxes(shape)]
            for image in images
        }
    except ValueError as error:
        raise InputError(f"{path} is not a valid CVAT label file ({error}). Correct it.") from error


def _boxes(shape: Element) -> list[Box]:
    """One, or one for each of its points."""
    label = tidy(shape.get("label", "")) or DEFAULT_LABEL

    def numbers(*names: str) -> list[float]:
        return [coordinate(shape.get(name)) for name in names]

    if shape.tag in ("polygon", "polyline", "points"):
        xy = list(map(coordinate, re.split("[,;]", shape.get("points", ""))))
        if shape.tag == "points":
            return [square(x, y, POINT_SIDE, label) for x, y in zip(xy[::2], xy[1::2], strict=True)]
        return [around_polygon(xy, label)]
    if shape.tag == "ellipse":
        x, y, radius_x, radius_y = numbers("cx", "cy", "rx", "ry")
        left, top, right, bottom = x - radius_x, y - radius_y, x + radius_x, y + radius_y
    elif shape.tag == "mask":
        left, top, width, height = numbers("left", "top", "width", "height")
        right, bottom = left + width, top + height
    else:
        left, top, right, bottom = numbers("xtl", "ytl", "xbr", "ybr")
    return [rotated(around([left, right], [top, bottom], label), math.radians(coordinate(shape.get("rotation", "0"))))]


def _from_cvat(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    for file in with_suffix(files, ".xml"):
        for name, boxes in (read_cvat(file) or {}).items():
            yield Labelled(images.require(name, file), boxes, file)


CVAT = LabelFormat((".xml",), lambda file: read_cvat(file) is not None, _from_cvat, lists_empty_images=True)
