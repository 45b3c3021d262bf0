"""Labels in XML: Pascal VOC, CVAT, and the file that some data sets keep beside each chip."""

import logging
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from sartorch.errors import InputError
from sartorch.io.labels.names import ImageIndex, matched, with_suffix
from sartorch.io.labels.shapes import (
    CORNERS,
    DEFAULT_LABEL,
    POINT_SIDE,
    Labelled,
    Labels,
    Shape,
    Size,
    around,
    around_polygon,
    coordinate,
    is_set,
    rotated,
    rotated_corners,
    square,
    stated_size,
    with_polygon,
)
from sartorch.io.text import parse_xml, read_text, skim, tidy

_VOC_ROOT = re.compile(r"<(\w+:)?annotation[\s>/]", re.IGNORECASE)


class Annotation(NamedTuple):
    """The content of one VOC file."""

    filename: str  #: the image that it names; empty if it names none
    objects: list[tuple[Shape, bool]]  #: each box as written, and whether its corners are its first and last pixel
    size: Size | None
    counts_from_zero: bool  #: as LabelImg does, and as a corner at 0 shows; VOC itself counts from 1


def is_voc(path: Path) -> bool:
    """Return whether XML is Pascal VOC's. An empty file counts, so that reading it reports the damage."""
    text = skim(path).strip()
    return not text or bool(_VOC_ROOT.search(text))


def read_voc(path: Path, encoding: str | None = None) -> Annotation:
    """Read a Pascal VOC file, with upright or rotated boxes."""
    root = _parse_labels(_xml_text(path, encoding), path)
    try:
        objects = [_voc_object(item) for item in root.iter("object")]
    except ValueError as error:
        raise InputError(f"{path} is not a valid VOC label file ({error}). Correct it.") from error
    has_zero = any(min(shape.box[:2]) <= 0 for shape, is_inclusive in objects if is_inclusive)
    return Annotation(
        filename=tidy(root.findtext("filename") or ""),
        objects=objects,
        size=stated_size(root.findtext("size/height"), root.findtext("size/width")),
        counts_from_zero=has_zero or root.find("path") is not None,
    )


def _by_edges(annotations: list[Annotation]) -> list[Labels]:
    """Convert the corners in one data set's VOC files to the edges of the boxes.

    VOC's corners are inclusive, so each box is a pixel larger than they differ. A tool that writes fractions of pixels
    means the edges themselves.
    """
    corners = [shape.box for each in annotations for shape, is_inclusive in each.objects if is_inclusive]
    are_whole = all(float(edge).is_integer() for box in corners for edge in box)
    first = 0 if any(each.counts_from_zero for each in annotations) else 1

    def widened(shape: Shape) -> Shape:
        xmin, ymin, xmax, ymax = shape.box
        return shape._replace(box=(xmin - first, ymin - first, xmax + 1 - first, ymax + 1 - first))

    return [
        Labels(widened(shape) if is_inclusive and are_whole else shape for shape, is_inclusive in each.objects)
        for each in annotations
    ]


def _coordinates(shape: Element, *names: str) -> list[float]:
    return [coordinate(shape.findtext(name)) for name in names]


def _voc_object(item: Element) -> tuple[Shape, bool]:
    """Return an object's box, and whether its corners are inclusive."""
    label = tidy(item.findtext("name") or item.findtext("type") or "") or DEFAULT_LABEL
    shapes = [shape for shape in (*item.findall("bndbox"), item) if shape.find("xmin") is not None]
    rotation = _cvat_rotation(item)
    if shapes:  # an upright box gives the edges, even with a rotated one beside it
        xmin, ymin, xmax, ymax = _coordinates(shapes[0], *CORNERS)
        box = rotated(around([xmin, xmax], [ymin, ymax], label), math.radians(rotation))
        with suppress(ValueError):  # and needs no sound polygon
            box = with_polygon(box, _voc_polygon(item))
    elif polygon := _voc_polygon(item):
        box = around_polygon(polygon, label)
    else:
        raise ValueError(f"the object {label!r} has no bndbox, robndbox or corners x1 to y4")
    return box._replace(is_ignored=is_set(item.findtext("difficult"))), bool(shapes) and not rotation


def _cvat_rotation(item: Element) -> float:
    """Return the rotation that CVAT exports as an attribute of a VOC object, in degrees clockwise."""
    values = [each.findtext("value") for each in item.iter("attribute") if each.findtext("name") == "rotation"]
    return coordinate(values[0]) if values else 0.0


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
            return rotated_corners(x, y, along, across, angle)
    return []


def from_voc(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the image of each VOC file."""
    annotations = {file: read_voc(file, encoding) for file in with_suffix(files, ".xml") if is_voc(file)}
    pairs = zip(annotations.items(), _by_edges(list(annotations.values())), strict=True)
    yield from matched((Labelled(Path(each.filename), own, file, each.size) for (file, each), own in pairs), images)


log = logging.getLogger(__name__)

_CVAT_ROOT = re.compile(r"<annotations[\s>]")
_CVAT_IMAGE = re.compile(r"<image\s")
_CVAT_SHAPES = ("box", "polygon", "polyline", "ellipse", "mask", "points")


def is_cvat(path: Path) -> bool:
    """Return whether XML is CVAT's own for images."""
    text = skim(path)
    return bool(_CVAT_ROOT.search(text) and _CVAT_IMAGE.search(text))


def read_cvat(path: Path, encoding: str | None = None) -> dict[str, Labels]:
    """Read the labels of each image in CVAT's own XML."""
    images = list(_parse_labels(_xml_text(path, encoding), path).iter("image"))
    others = Counter(shape.tag for image in images for shape in image if shape.tag not in (*_CVAT_SHAPES, "tag"))
    for kind, count in others.items():
        log.warning("%s: %d shapes of the kind %s are not read. Draw them as boxes or polygons.", path, count, kind)
    try:
        return {tidy(image.get("name", "")): _cvat_labels(image) for image in images}
    except ValueError as error:
        raise InputError(f"{path} is not a valid CVAT label file ({error}). Correct it.") from error


def _cvat_labels(image: Element) -> Labels:
    return Labels(box for shape in image if shape.tag in _CVAT_SHAPES for box in _cvat_boxes(shape))


def _cvat_boxes(shape: Element) -> list[Shape]:
    """Return the box of an element or, if it is a set of points, a box for each."""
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


def from_cvat(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the images that the CVAT files list."""
    for file in filter(is_cvat, with_suffix(files, ".xml")):
        for name, labels in read_cvat(file, encoding).items():
            yield Labelled(images.require(name, file), labels, file)


_ANGLE_TAGS = {
    "azimuth": ("target_azimuth_angle", "target_azimuth", "azimuth_angle", "azimuth", "aspect_angle"),
    "depression": ("depression_angle", "depression"),
}
_ANGLE = re.compile(r"([-+]?\d+(?:[.,]\d+)?)\s*(°|deg\w*|度)?", re.IGNORECASE)


def describe_xml(path: Path, encoding: str | None = None) -> dict[str, Any]:
    """Return the label, azimuth and depression that the XML beside a chip gives."""
    root = _parse_labels(_xml_text(path, encoding), path)
    found: dict[str, Any] = {}
    for field, tags in _ANGLE_TAGS.items():
        texts = [tidy(element.text or "") for tag in tags for element in root.iter(tag)]
        for text in filter(None, texts[:1]):
            if not (angle := _ANGLE.fullmatch(text)):
                raise InputError(f"{path} gives the {field} as {text!r}. Write it in degrees.")
            found[field] = float(angle[1].replace(",", "."))
    labels = [tidy(each.findtext(tag) or "") for each in root.iter("object") for tag in ("type", "name", "class")]
    label = next(filter(None, labels), None)
    return found if label is None else found | {"label": label}


def describes_chip(path: Path) -> bool:
    """Return whether XML describes a chip: it has one object at most, and a depression or else no shape."""
    try:
        root = _parse_labels(skim(path).strip(), path)
    except InputError:
        return False
    objects = list(root.iter("object"))
    has_depression = any(element.tag in _ANGLE_TAGS["depression"] for element in root.iter())
    is_bare = len(objects) == 1 and not any(len(child) for child in objects[0])
    return len(objects) <= 1 and (has_depression or is_bare)


_DECLARED_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding=['\"](?P<name>[\w-]+)")


def _xml_text(path: Path, encoding: str | None) -> str:
    """Return the text of an XML file, decoded as the user states or else as it declares."""
    with path.open("rb") as file:
        declared = _DECLARED_ENCODING.match(file.read(200))
    return read_text(path, encoding, declared["name"].decode() if declared else None).strip()


def _parse_labels(text: str, path: Path) -> Element:
    """Parse XML with every tag in lower case, as labelling tools differ in that."""
    root = parse_xml(text, path)
    for element in root.iter():
        element.tag = element.tag.lower()
    return root
