"""The JSON that labelling tools keep for themselves. Label Studio's is read, and the others' are named."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from sartorch.errors import InputError
from sartorch.io.labels.json_labels import faults_in
from sartorch.io.labels.names import ImageIndex, with_suffix
from sartorch.io.labels.shapes import (
    DEFAULT_LABEL,
    POINT_SIDE,
    Labelled,
    Labels,
    Shape,
    around,
    around_polygon,
    rotated,
    square,
)
from sartorch.io.text import read_text, skim, tidy

SUFFIXES = (".json", ".ndjson", ".jsonl", ".manifest")

# The tools whose own exports are not read, each with the keys that mark one.
_OTHER_TOOLS = {
    "the VGG Image Annotator": ("regions", "shape_attributes"),
    "Create ML": ("label", "coordinates", "width", "height"),
    "Supervisely": ("classTitle", "exterior"),
    "Labelbox": ("data_row", "projects", "objects"),
    "V7 Darwin": ("item", "slots", "annotations"),
    "Datumaro": ("items", "annotations", "label_id"),
    "SageMaker Ground Truth": ("source-ref", "annotations"),
    "VoTT": ("asset", "regions", "boundingBox"),
    "SuperAnnotate": ("metadata", "instances", "className"),
    "Vertex AI": ("imageGcsUri", "boundingBoxAnnotations"),
}
_REGION_KIND = re.compile(r'"(rectangle|polygon|ellipse|keypoint|brush)(labels)?"')
_UPLOAD_PREFIX = re.compile(r"(?<=/)[0-9a-f]{8}-(?=[^/]*$)")  # which Label Studio puts before a file's name


def is_label_studio(path: Path) -> bool:
    """Return whether JSON has Label Studio's tasks with regions in images, in its full or its short form."""
    text = skim(path)
    return '"original_width"' in text and bool(_REGION_KIND.search(text))


def from_label_studio(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the image of each task that a person has finished. A model's predictions are no labels."""
    for file in filter(is_label_studio, with_suffix(files, ".json")):
        text = read_text(file, encoding)
        with faults_in(file, "export of Label Studio"):
            tasks = [(task, _regions(task)) for task in json.loads(text)]
            done = [(_address(task), Labels(map(_shape, regions))) for task, regions in tasks if regions is not None]
        for address, labels in done:
            image = images.find(address, file) or images.require(_UPLOAD_PREFIX.sub("", address), file)
            yield Labelled(image, labels, file)


def _address(task: dict[str, Any]) -> str:
    """Return the path of a task's image, without the query of a signed URL."""
    data = task.get("data", task)
    address = data.get("image") or next(each for each in [*data.values(), ""] if isinstance(each, str))
    return unquote(address.rpartition("?d=")[2].partition("?")[0])


def _regions(task: dict[str, Any]) -> list[dict[str, Any]] | None:
    """Return a task's regions, each as one flat dict; None if nobody has labelled it."""
    if "data" not in task:
        listed = [each for value in task.values() if isinstance(value, list) for each in value]
        regions = [each for each in listed if isinstance(each, dict) and "original_width" in each]
        return regions if regions or task.get("annotation_id") else None
    finished = [each for each in task.get("annotations") or [] if not each.get("was_cancelled")]
    if not finished:
        return None
    annotation = next((each for each in finished if each.get("ground_truth")), finished[-1])
    by_id: dict[Any, dict[str, Any]] = {}  # a region's shape and its class may be two results
    for position, result in enumerate(annotation["result"]):
        if "original_width" in result:
            by_id.setdefault(result.get("id", position), {}).update(result, **result["value"])
    return list(by_id.values())


def _shape(region: dict[str, Any]) -> Shape:
    """Convert a region, whose places are in per cent of the image, and which turns clockwise about its x and y."""
    across, down = region["original_width"] / 100, region["original_height"] / 100
    classes = [name for key, names in region.items() if key.endswith("labels") for name in names]
    label = tidy(str(next(iter(classes or region.get("choices") or []), ""))) or DEFAULT_LABEL
    if "rle" in region:
        raise ValueError("it has masks drawn with a brush, which are not read; draw boxes or polygons")
    if "points" in region:
        return around_polygon([value for x, y in region["points"] for value in (x * across, y * down)], label)
    x, y, angle = region["x"] * across, region["y"] * down, math.radians(region.get("rotation") or 0)
    if "radiusX" in region:
        half_width, half_height = region["radiusX"] * across, region["radiusY"] * down
    elif "height" in region:
        half_width, half_height = region["width"] * across / 2, region["height"] * down / 2
        x += half_width * math.cos(angle) - half_height * math.sin(angle)
        y += half_width * math.sin(angle) + half_height * math.cos(angle)
    else:
        return square(x, y, POINT_SIDE, label)
    return rotated(around([x - half_width, x + half_width], [y - half_height, y + half_height], label), angle)


def tool_of(path: Path) -> str | None:
    """Name the tool whose own export a file is, if it is one that is not read."""
    keys = set(re.findall(r'"([\w-]+)"\s*:', skim(path)))
    tools = (tool for tool, marks in _OTHER_TOOLS.items() if keys.issuperset(marks))
    return None if "geometry" in keys else next(tools, None)  # GeoJSON has coordinates too


def refuse_other_tools(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Refuse a folder whose only labels are another tool's own export. Its images would pass for empty."""
    for file in files:
        if file.suffix.lower() in SUFFIXES and (tool := tool_of(file)):
            raise InputError(f"{file} is in the own format of {tool}, which is not read. Export it as COCO or VOC.")
    yield from ()
