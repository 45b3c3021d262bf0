"""COCO's JSON, also with the rotated boxes of mmrotate, Detectron2 and CVAT."""

import json
import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from sartorch.errors import InputError
from sartorch.io.labels.box import (
    DEFAULT_LABEL,
    Box,
    are_degrees,
    around,
    around_polygon,
    coordinate,
    ignored,
    is_set,
    rotated,
    rotated_corners,
    stated_size,
    with_polygon,
)
from sartorch.io.labels.format import LabelFormat, Labelled, with_suffix
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.labels.labelme import read_labelme
from sartorch.io.text.decoding import read_text, tidy

log = logging.getLogger(__name__)


def read_coco(path: Path) -> dict[str, Labelled] | None:
    """By the names of its images. None if it is some other JSON."""
    text = read_text(path)
    if ('"images"' not in text and '"annotations"' not in text) or read_labelme(path) is not None:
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
    return {name: Labelled(Path(name), own, path, sizes[name]) for name, own in boxes.items()}


def _angle_unit(annotations: list[dict[str, Any]], path: Path) -> float:
    """Radians clockwise to one of the file's fifth numbers."""
    if not are_degrees(coordinate(str(each["bbox"][4])) for each in annotations if len(each.get("bbox") or ()) == 5):
        return 1.0
    log.warning("%s: its angles are read as degrees anticlockwise, as Detectron2 has them.", path)
    return -math.pi / 180


def _box(annotation: dict[str, Any], label: str, to_radians: float) -> Box:
    """The annotation's ``bbox``, or else the box around all the polygons of its polygon."""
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


def _from_coco(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    for file in with_suffix(files, ".json"):
        for name, entry in (read_coco(file) or {}).items():
            yield entry._replace(image=images.require(name, file))


COCO = LabelFormat((".json",), lambda file: read_coco(file) is not None, _from_coco, lists_empty_images=True)
