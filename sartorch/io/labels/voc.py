"""Pascal VOC's XML, with upright or rotated boxes."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from sartorch.errors import InputError
from sartorch.io.labels.box import (
    CORNERS,
    DEFAULT_LABEL,
    Box,
    Size,
    around,
    around_polygon,
    coordinate,
    ignored,
    is_set,
    like,
    rotated,
    rotated_corners,
    stated_size,
    with_polygon,
)
from sartorch.io.labels.format import LabelFormat, Labelled, matched, with_suffix
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.labels.xml_text import read_label_xml, xml_text
from sartorch.io.text.decoding import tidy

_ANNOTATION_TAG = re.compile(r"<(\w+:)?annotation[\s>/]", re.IGNORECASE)


class Annotation(NamedTuple):
    """What one VOC file holds."""

    filename: str  #: the image that it names; empty if it names none
    boxes: list[Box]  #: with their corners as they are written
    size: Size | None
    in_pixels: list[bool]  #: for each box: whether its corners name its first and last pixel, and not its edges
    counts_from_zero: bool  #: as LabelImg does, and as a corner at 0 shows; VOC itself counts from 1


def read_voc(path: Path) -> Annotation | None:
    """None if it is some other XML."""
    text = xml_text(path)
    if text and not _ANNOTATION_TAG.search(text):
        return None
    root = read_label_xml(path, text, "VOC")
    try:
        objects = [_box(item) for item in root.iter("object")]
    except ValueError as error:
        raise InputError(f"{path} is not a valid VOC label file ({error}). Correct it.") from error
    has_zero = any(min(box.xmin, box.ymin) <= 0 for box, in_pixels in objects if in_pixels)
    return Annotation(
        filename=tidy(root.findtext("filename") or ""),
        boxes=[box for box, _ in objects],
        size=stated_size(root.findtext("size/height"), root.findtext("size/width")),
        in_pixels=[in_pixels for _, in_pixels in objects],
        counts_from_zero=has_zero or root.find("path") is not None,
    )


def boxes_by_edges(annotations: list[Annotation]) -> list[list[Box]]:
    """The boxes of one data set's files. VOC's corners are inclusive, so each box is a pixel larger than they differ.

    A tool that writes fractions of pixels means the edges themselves.
    """
    upright = [
        box for each in annotations for box, in_pixels in zip(each.boxes, each.in_pixels, strict=True) if in_pixels
    ]
    if not all(float(edge).is_integer() for box in upright for edge in (box.xmin, box.ymin, box.xmax, box.ymax)):
        return [each.boxes for each in annotations]
    first = 0 if any(each.counts_from_zero for each in annotations) else 1

    def widened(box: Box) -> Box:
        return like(box, box.xmin - first, box.ymin - first, box.xmax + 1 - first, box.ymax + 1 - first)

    return [
        [widened(box) if in_pixels else box for box, in_pixels in zip(each.boxes, each.in_pixels, strict=True)]
        for each in annotations
    ]


def _coordinates(shape: Element, *names: str) -> list[float]:
    return [coordinate(shape.findtext(name)) for name in names]


def _box(item: Element) -> tuple[Box, bool]:
    """The object's box, and whether its corners name pixels."""
    label = tidy(item.findtext("name") or item.findtext("type") or "") or DEFAULT_LABEL
    shapes = [shape for shape in (*item.findall("bndbox"), item) if shape.find("xmin") is not None]
    rotation = _cvat_rotation(item)
    if shapes:  # an upright box gives the edges, even with a rotated one beside it
        xmin, ymin, xmax, ymax = _coordinates(shapes[0], *CORNERS)
        box = rotated(around([xmin, xmax], [ymin, ymax], label), math.radians(rotation))
        with suppress(ValueError):  # and needs no sound polygon
            box = with_polygon(box, _polygon(item))
    elif polygon := _polygon(item):
        box = around_polygon(polygon, label)
    else:
        raise ValueError(f"the object {label!r} has no bndbox, robndbox or corners x1 to y4")
    return ignored(box) if is_set(item.findtext("difficult")) else box, bool(shapes) and not rotation


def _cvat_rotation(item: Element) -> float:
    """Degrees clockwise."""
    values = [each.findtext("value") for each in item.iter("attribute") if each.findtext("name") == "rotation"]
    return coordinate(values[0]) if values else 0.0


def _polygon(item: Element) -> list[float]:
    """The corners ``x, y, x, y, ...`` of the object's rotated box; none if it has no such box."""
    for shape in item:
        if shape.find("x4") is not None:
            return _coordinates(shape, "x1", "y1", "x2", "y2", "x3", "y3", "x4", "y4")
        if shape.find("cx") is not None:
            x, y, along, across, angle = _coordinates(shape, "cx", "cy", "w", "h", "angle")
            tags = [child.tag for child in shape]
            if tags.index("h") < tags.index("w") and across > along:  # RSDD-SAR's angle is that of the long edge, h
                along, across = across, along
            return rotated_corners(x, y, along, across, angle)
    return []


def _from_voc(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    annotations = {file: each for file in with_suffix(files, ".xml") if (each := read_voc(file))}
    pairs = zip(annotations.items(), boxes_by_edges(list(annotations.values())), strict=True)
    yield from matched((Labelled(Path(each.filename), boxes, file, each.size) for (file, each), boxes in pairs), images)


VOC = LabelFormat((".xml",), lambda file: read_voc(file) is not None, _from_voc, lists_empty_images=True)
