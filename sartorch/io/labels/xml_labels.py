"""Labels in XML: Pascal VOC, CVAT, and the file that some data sets keep beside each chip."""

import logging
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from sartorch.errors import InputError
from sartorch.io.labels import shapes
from sartorch.io.labels.names import ImageIndex, matched
from sartorch.io.labels.shapes import Labelled, Labels, Shape, coordinate, faults_in
from sartorch.io.text import parse_xml, read_text, skim, tidy

log = logging.getLogger(__name__)

_CVAT_SHAPES = ("box", "polygon", "polyline", "ellipse", "mask", "points")
_ANGLE_TAGS = {
    "azimuth": ("target_azimuth_angle", "target_azimuth", "azimuth_angle", "azimuth", "aspect_angle"),
    "depression": ("depression_angle", "depression"),
}
_ANGLE = re.compile(r"([-+]?\d+(?:[.,]\d+)?)\s*(°|deg\w*|度)?", re.IGNORECASE)


def _parse(text: str, path: Path) -> Element:
    """Parse XML with every tag in lower case, as labelling tools differ in that."""
    root = parse_xml(text.strip(), path)
    for element in root.iter():
        element.tag = element.tag.lower()
    return root


def from_voc(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the image of each Pascal VOC file, with its upright or rotated boxes.

    VOC's corners are inclusive, so each box is a pixel larger than they differ, and they count from 1. The data set as
    a whole shows the exceptions: LabelImg counts from 0, and a tool that writes fractions means the edges themselves.
    """
    parsed = []
    first = 1
    for file in files:
        root = _parse(read_text(file, encoding), file)
        with faults_in(file, "VOC label file"):
            objects = [_voc_object(item) for item in root.iter("object")]
        has_zero = any(min(shape.box[:2]) <= 0 for shape, is_inclusive in objects if is_inclusive)
        if has_zero or root.find("path") is not None:  # LabelImg writes a path
            first = 0
        size = shapes.stated_size(root.findtext("size/height"), root.findtext("size/width"))
        parsed.append((Path(tidy(root.findtext("filename") or "")), file, size, objects))
    inclusive = [shape for *_, objects in parsed for shape, is_inclusive in objects if is_inclusive]
    are_whole = all(edge.is_integer() for shape in inclusive for edge in shape.box)

    def by_edges(shape: Shape, is_inclusive: bool) -> Shape:
        xmin, ymin, xmax, ymax = (edge - first for edge in shape.box)
        return shape._replace(box=(xmin, ymin, xmax + 1, ymax + 1)) if is_inclusive and are_whole else shape

    entries = (Labelled(name, Labels(by_edges(*each) for each in own), file, size) for name, file, size, own in parsed)
    return matched(entries, images)


def _voc_object(item: Element) -> tuple[Shape, bool]:
    """Return an object's box as it is written, and whether its corners are inclusive."""
    label = item.findtext("name") or item.findtext("type") or ""
    upright = [each for each in (*item.findall("bndbox"), item) if each.find("xmin") is not None]
    rotations = [each.findtext("value") for each in item.iter("attribute") if each.findtext("name") == "rotation"]
    degrees = coordinate(rotations[0]) if rotations else 0  # clockwise, as CVAT exports it
    if upright:  # it gives the edges, even with a rotated box beside it
        box = shapes.around(_coordinates(upright[0], *shapes.CORNERS), label, math.radians(degrees))
        with suppress(ValueError):  # and needs no sound polygon
            box = shapes.with_polygon(box, _voc_polygon(item))
    elif polygon := _voc_polygon(item):
        box = shapes.around(polygon, label)
    else:
        raise ValueError(f"the object {tidy(label)!r} has no bndbox, robndbox or corners x1 to y4")
    return box._replace(is_ignored=shapes.is_set(item.findtext("difficult"))), bool(upright) and not degrees


def _voc_polygon(item: Element) -> list[float]:
    """Return the corners ``x, y, x, y, ...`` of an object's rotated box, or none if it has no such box."""
    for shape in item:
        if shape.find("x4") is not None:
            return _coordinates(shape, "x1", "y1", "x2", "y2", "x3", "y3", "x4", "y4")
        if shape.find("cx") is not None:
            x, y, along, across, angle = _coordinates(shape, "cx", "cy", "w", "h", "angle")
            tags = [child.tag for child in shape]
            if tags.index("h") < tags.index("w") and across > along:  # RSDD-SAR's angle is that of the long edge, h
                along, across = across, along
            return shapes.rotated_corners(x, y, along, across, angle)
    return []


def _coordinates(shape: Element, *names: str) -> list[float]:
    return [coordinate(shape.findtext(name)) for name in names]


def read_cvat(path: Path, encoding: str | None = None) -> dict[str, Labelled]:
    """Read CVAT's own XML by the names of its images."""
    images = list(_parse(read_text(path, encoding), path).iter("image"))
    others = Counter(shape.tag for image in images for shape in image if shape.tag not in (*_CVAT_SHAPES, "tag"))
    for kind, count in others.items():
        log.warning("%s: %d shapes of the kind %s are not read. Draw them as boxes or polygons.", path, count, kind)
    with faults_in(path, "CVAT label file"):
        labels = {tidy(image.get("name", "")): Labels(_cvat_shapes(image)) for image in images}
    return {name: Labelled(Path(name), own, path) for name, own in labels.items()}


def _cvat_shapes(image: Element) -> Iterator[Shape]:
    """Yield a box for each of an image's shapes, and for each point of a set of points."""
    for shape in image:
        label = shape.get("label", "")
        if shape.tag in ("polygon", "polyline", "points"):
            xy = list(map(coordinate, re.split("[,;]", shape.get("points", ""))))
            points = (shapes.square(x, y, shapes.POINT_SIDE, label) for x, y in zip(xy[::2], xy[1::2], strict=True))
            yield from points if shape.tag == "points" else [shapes.around(xy, label)]
        elif shape.tag in _CVAT_SHAPES:
            yield shapes.around(_cvat_corners(shape), label, math.radians(coordinate(shape.get("rotation", 0))))


def _cvat_corners(shape: Element) -> list[float]:
    """Return the left, top, right and bottom of an ellipse, a mask or a box, before its rotation."""
    if shape.tag == "ellipse":
        x, y, radius_x, radius_y = map(coordinate, map(shape.get, ("cx", "cy", "rx", "ry")))
        return [x - radius_x, y - radius_y, x + radius_x, y + radius_y]
    if shape.tag == "mask":
        left, top, width, height = map(coordinate, map(shape.get, ("left", "top", "width", "height")))
        return [left, top, left + width, top + height]
    return [coordinate(shape.get(name)) for name in ("xtl", "ytl", "xbr", "ybr")]


def describe_xml(path: Path, encoding: str | None = None) -> dict[str, Any]:
    """Return the label, azimuth and depression that the XML beside a chip gives."""
    root = _parse(read_text(path, encoding), path)
    found: dict[str, Any] = {}
    for field, tags in _ANGLE_TAGS.items():
        if text := next((tidy(element.text or "") for tag in tags for element in root.iter(tag)), ""):
            if not (angle := _ANGLE.fullmatch(text)):
                raise InputError(f"{path} gives the {field} as {text!r}. Write it in degrees.")
            found[field] = coordinate(angle[1])
    labels = [tidy(each.findtext(tag) or "") for each in root.iter("object") for tag in ("type", "name", "class")]
    return found | {"label": next(filter(None, labels))} if any(labels) else found


def describes_chip(path: Path) -> bool:
    """Return whether XML describes a chip: it has one object at most, and a depression or else no shape."""
    try:
        root = _parse(skim(path), path)
    except InputError:
        return False
    objects = list(root.iter("object"))
    has_depression = any(element.tag in _ANGLE_TAGS["depression"] for element in root.iter())
    is_bare = len(objects) == 1 and not any(len(child) for child in objects[0])
    return len(objects) <= 1 and (has_depression or is_bare)
