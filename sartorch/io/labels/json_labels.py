"""Labels in JSON: COCO, also with the rotated boxes of mmrotate, Detectron2 and CVAT; and LabelMe."""

import json
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sartorch.errors import InputError
from sartorch.io.labels.names import ImageIndex, matched, with_suffix
from sartorch.io.labels.shapes import (
    DEFAULT_LABEL,
    POINT_SIDE,
    Labelled,
    Labels,
    Shape,
    are_degrees,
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
from sartorch.io.text import read_text, skim, tidy

log = logging.getLogger(__name__)


def is_coco(path: Path) -> bool:
    """Return whether JSON has COCO's keys, and not LabelMe's. Many tools' own exports have ``annotations`` too."""
    text = skim(path)
    has_keys = '"images"' in text or ('"annotations"' in text and '"image_id"' in text)
    return has_keys and '"shapes"' not in text and not text.lstrip().startswith("[")


def read_coco(path: Path, encoding: str | None = None) -> dict[str, Labelled]:
    """Read a COCO file by the names of its images."""
    text = read_text(path, encoding)
    with faults_in(path, "COCO label file"):
        content = json.loads(text)
        files = {str(image["id"]): tidy(image["file_name"]) for image in content["images"]}
        sizes = {
            files[str(each["id"])]: stated_size(each.get("height"), each.get("width")) for each in content["images"]
        }
        classes = {str(kind["id"]): tidy(kind["name"]) or DEFAULT_LABEL for kind in content.get("categories") or []}
        boxes: dict[str, list[Shape]] = {name: [] for name in files.values()}
        to_radians = _coco_angle_unit(content["annotations"], path)
        for annotation in content["annotations"]:
            box = _coco_shape(annotation, classes.get(str(annotation.get("category_id")), DEFAULT_LABEL), to_radians)
            flags = annotation | (annotation.get("attributes") or {})
            is_ignored = any(is_set(flags.get(flag)) for flag in ("iscrowd", "ignore", "difficult"))
            boxes[files[str(annotation["image_id"])]].append(box._replace(is_ignored=is_ignored))
    return {name: Labelled(Path(name), Labels(own), path, sizes[name]) for name, own in boxes.items()}


def _coco_angle_unit(annotations: list[dict[str, Any]], path: Path) -> float:
    """Return the factor from the fifth number of a ``bbox`` to radians clockwise."""
    if not are_degrees(coordinate(str(each["bbox"][4])) for each in annotations if len(each.get("bbox") or ()) == 5):
        return 1.0
    log.warning("%s: its angles are read as degrees anticlockwise, as Detectron2 has them.", path)
    return -math.pi / 180


def _coco_shape(annotation: dict[str, Any], label: str, to_radians: float) -> Shape:
    """Return the annotation's ``bbox``, or else the box around all the polygons of its segmentation."""
    if not annotation.get("bbox"):
        return around_polygon(_points(annotation["segmentation"]), label)
    numbers = [coordinate(str(value)) for value in annotation["bbox"]]
    if len(numbers) == 8:  # four corners
        return around_polygon(numbers, label)
    if len(numbers) == 5:
        x, y, width, height, angle = numbers
        box = around_polygon(rotated_corners(x, y, width, height, to_radians * angle), label)
    else:
        left, top, width, height = numbers
        degrees = coordinate(str((annotation.get("attributes") or {}).get("rotation", 0)))  # as CVAT writes it
        box = rotated(around([left, left + width], [top, top + height], label), math.radians(degrees))
    with suppress(ValueError, TypeError):  # a run-length mask, say, is no polygon, and the box needs none
        return with_polygon(box, _points(annotation.get("segmentation") or []))
    return box


def _points(polygons: list[list[float]]) -> list[float]:
    return [float(value) for polygon in polygons for value in polygon]


def from_coco(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the images that the COCO files list."""
    for file in filter(is_coco, with_suffix(files, ".json")):
        for name, entry in read_coco(file, encoding).items():
            yield entry._replace(image=images.require(name, file))


_IGNORED_LABEL = "__ignore__"  # LabelMe's own convention


def is_labelme(path: Path) -> bool:
    """Return whether JSON has LabelMe's key."""
    return '"shapes"' in skim(path)


def read_labelme(path: Path, encoding: str | None = None) -> Labelled:
    """Read a LabelMe file, with the image named as it is there."""
    text = read_text(path, encoding)
    with faults_in(path, "LabelMe file"):
        content = json.loads(text)
        size = stated_size(content.get("imageHeight"), content.get("imageWidth"))
        labels = Labels(map(_labelme_shape, content["shapes"]))
        return Labelled(Path(tidy(content.get("imagePath") or "")), labels, path, size)


def _labelme_shape(shape: dict[str, Any]) -> Shape:
    label = tidy(str(shape.get("label") or "")) or DEFAULT_LABEL
    points = [(float(x), float(y)) for x, y in shape["points"]]
    kind = shape.get("shape_type")
    if kind == "circle":
        centre, rim = points
        box = square(*centre, 2 * math.dist(centre, rim), label)
    elif kind == "point":
        box = square(*points[0], POINT_SIDE, label)
    elif kind in ("rectangle", "mask"):
        box = around([x for x, _ in points], [y for _, y in points], label)
    else:
        box = around_polygon([value for point in points for value in point], label)
    flags = shape | (shape.get("flags") or {})
    return box._replace(is_ignored=label == _IGNORED_LABEL or is_set(flags.get("difficult")))


def from_labelme(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the image of each LabelMe file, with its polygons, rectangles, circles and points."""
    own = filter(is_labelme, with_suffix(files, ".json"))
    yield from matched((read_labelme(file, encoding) for file in own), images)


@contextmanager
def faults_in(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever malformed content raises into an ``InputError`` that names the file."""
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a valid {kind} ({cause}). Correct it.") from error
