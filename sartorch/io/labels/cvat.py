"""CVAT's own XML for images: one file, with boxes that may be turned, and polygons."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

from sartorch.errors import InputError
from sartorch.io.labels.box import DEFAULT_LABEL, Box, around, around_polygon, coordinate, rotated
from sartorch.io.labels.format import LabelFormat, Labelled, with_suffix
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.labels.xml_text import read_label_xml, xml_text
from sartorch.io.text.decoding import tidy

_ROOT_TAG = re.compile(r"<annotations[\s>].*<image\s", re.DOTALL)


def read_cvat(path: Path) -> dict[str, list[Box]] | None:
    """Each listed image's boxes. None if it is some other XML."""
    text = xml_text(path)
    if not _ROOT_TAG.search(text):
        return None
    images = read_label_xml(path, text, "CVAT").iter("image")
    try:
        return {
            tidy(image.get("name", "")): [_box(shape) for shape in image if shape.tag in ("box", "polygon")]
            for image in images
        }
    except ValueError as error:
        raise InputError(f"{path} is not a valid CVAT label file ({error}). Correct it.") from error


def _box(shape: Element) -> Box:
    label = tidy(shape.get("label", "")) or DEFAULT_LABEL
    if shape.tag == "polygon":
        return around_polygon(list(map(coordinate, re.split("[,;]", shape.get("points", "")))), label)
    left, top, right, bottom = (coordinate(shape.get(name)) for name in ("xtl", "ytl", "xbr", "ybr"))
    return rotated(around([left, right], [top, bottom], label), math.radians(coordinate(shape.get("rotation", "0"))))


def _from_cvat(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    for file in with_suffix(files, ".xml"):
        for name, boxes in (read_cvat(file) or {}).items():
            yield Labelled(images.require(name, file), boxes, file)


CVAT = LabelFormat(".xml", lambda file: read_cvat(file) is not None, _from_cvat, lists_empty_images=True)
