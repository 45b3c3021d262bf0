"""COCO's JSON, also with the rotated boxes of mmrotate, Detectron2 and CVAT."""

import json
import logging
import math
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from sartorch.errors import InputError
from sartorch.io.labels.box import (
    DEFAULT_LABEL,
    Box,
    Size,
    are_degrees,
    around,
    around_outline,
    coordinate,
    ignored,
    is_set,
    rotated_corners,
    stated_size,
    turned,
    with_outline,
)
from sartorch.io.text.decoding import read_text, tidy

log = logging.getLogger(__name__)


class Listing(NamedTuple):
    """What one COCO file holds, by the names of its images."""

    boxes: dict[str, list[Box]]
    sizes: dict[str, Size | None]


def read_coco(path: Path) -> Listing | None:
    """None if it is some other JSON."""
    text = read_text(path)
    if '"images"' not in text and '"annotations"' not in text:
        return None
    try:
        content = json.loads(text)
        files = {str(image["id"]): tidy(image["file_name"]) for image in content["images"]}
        sizes = {
            files[str(each["id"])]: stated_size(each.get("height"), each.get("width")) for each in content["images"]
        }
        classes = {str(kind["id"]): tidy(kind["name"]) or DEFAULT_LABEL for kind in content.get("categories") or []}
        boxes: dict[str, list[Box]] = {name: [] for name in files.values()}
        to_radians = _angle_unit(content["annotations"], path)
        for annotation in content["annotations"]:
            box = _box(annotation, classes.get(str(annotation.get("category_id")), DEFAULT_LABEL), to_radians)
            flags = annotation | (annotation.get("attributes") or {})
            is_ignored = any(is_set(flags.get(flag)) for flag in ("iscrowd", "ignore", "difficult"))
            boxes[files[str(annotation["image_id"])]].append(ignored(box) if is_ignored else box)
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a valid COCO label file ({cause}). Correct it.") from error
    return Listing(boxes, sizes)


def _angle_unit(annotations: list[dict[str, Any]], path: Path) -> float:
    """Radians clockwise to one of the file's fifth numbers."""
    if not are_degrees(coordinate(str(each["bbox"][4])) for each in annotations if len(each.get("bbox") or ()) == 5):
        return 1.0
    log.warning("%s: its angles are read as degrees anticlockwise, as Detectron2 has them.", path)
    return -math.pi / 180


def _box(annotation: dict[str, Any], label: str, to_radians: float) -> Box:
    """The annotation's ``bbox``, or else the box around all the polygons of its outline."""
    if not annotation.get("bbox"):
        return around_outline(_points(annotation["segmentation"]), label)
    numbers = [coordinate(str(value)) for value in annotation["bbox"]]
    if len(numbers) == 8:  # four corners
        return around_outline(numbers, label)
    if len(numbers) == 5:
        x, y, width, height, angle = numbers
        box = around_outline(rotated_corners(x, y, width, height, to_radians * angle), label)
    else:
        left, top, width, height = numbers
        degrees = coordinate(str((annotation.get("attributes") or {}).get("rotation", 0)))  # as CVAT writes it
        box = turned(around([left, left + width], [top, top + height], label), math.radians(degrees))
    with suppress(ValueError, TypeError):  # a run-length mask, say, is no outline, and the box needs none
        return with_outline(box, _points(annotation.get("segmentation") or []))
    return box


def _points(polygons: list[list[float]]) -> list[float]:
    return [float(value) for polygon in polygons for value in polygon]
