"""Labels in JSON: COCO, LabelMe and Label Studio are read, and the native formats of other tools are refused."""

import json
import logging
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from sartorch.errors import InputError
from sartorch.io.labels import shapes
from sartorch.io.labels.names import ImageIndex, matched
from sartorch.io.labels.shapes import Labelled, Labels, Shape, coordinate, faults_in, is_set, stated_size
from sartorch.io.text import read_text, skim, tidy

log = logging.getLogger(__name__)

_UPLOAD_PREFIX = re.compile(r"(?<=/)[0-9a-f]{8}-(?=[^/]*$)")  # Label Studio puts this before a file's name
#: The tools whose native formats are not read, each with the keys that mark one.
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


def is_coco(path: Path) -> bool:
    """Return whether JSON has COCO's keys, and not LabelMe's. Many tools' own exports have ``annotations`` too."""
    text = skim(path)
    has_keys = '"images"' in text or ('"annotations"' in text and '"image_id"' in text)
    return has_keys and '"shapes"' not in text and not text.lstrip().startswith("[")


def read_coco(path: Path, encoding: str | None = None) -> dict[str, Labelled]:
    """Read a COCO file by the names of its images. It may have the rotated boxes of mmrotate, Detectron2 or CVAT."""
    with faults_in(path, "COCO label file"):
        content = json.loads(read_text(path, encoding))
        images, annotations = content["images"], content["annotations"]
        names = {str(image["id"]): tidy(image["file_name"]) for image in images}
        sizes = {tidy(image["file_name"]): stated_size(image.get("height"), image.get("width")) for image in images}
        classes = {str(kind["id"]): tidy(kind["name"]) for kind in content.get("categories") or []}
        to_radians = 1.0
        if shapes.are_degrees(coordinate(each["bbox"][4]) for each in annotations if len(each.get("bbox") or ()) == 5):
            log.warning("%s: its angles are read as degrees anticlockwise, as Detectron2 has them.", path)
            to_radians = -math.pi / 180
        boxes: dict[str, list[Shape]] = {name: [] for name in sizes}
        for annotation in annotations:
            box = _coco_shape(annotation, classes.get(str(annotation.get("category_id")), ""), to_radians)
            flags = annotation | (annotation.get("attributes") or {})
            is_ignored = any(is_set(flags.get(flag)) for flag in ("iscrowd", "ignore", "difficult"))
            boxes[names[str(annotation["image_id"])]].append(box._replace(is_ignored=is_ignored))
    return {name: Labelled(Path(name), Labels(own), path, sizes[name]) for name, own in boxes.items()}


def _coco_shape(annotation: dict[str, Any], label: str, to_radians: float) -> Shape:
    """Return the annotation's ``bbox``, or else the box around all the polygons of its segmentation."""
    numbers = list(map(coordinate, annotation.get("bbox") or []))
    if len(numbers) in (0, 8):  # eight are four corners
        return shapes.around(numbers or _flat(annotation["segmentation"]), label)
    if len(numbers) == 5:
        x, y, width, height, angle = numbers
        box = shapes.around(shapes.rotated_corners(x, y, width, height, to_radians * angle), label)
    else:
        left, top, width, height = numbers
        degrees = coordinate((annotation.get("attributes") or {}).get("rotation", 0))  # as CVAT writes it
        box = shapes.around([left, top, left + width, top + height], label, math.radians(degrees))
    with suppress(ValueError, TypeError):  # a run-length mask, say, is no polygon, and the box needs none
        return shapes.with_polygon(box, _flat(annotation.get("segmentation") or []))
    return box


def _flat(lists: Any) -> list[float]:
    return [float(value) for each in lists for value in each]


def from_labelme(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the image of each LabelMe file, with its polygons, rectangles, circles and points."""
    return matched((read_labelme(file, encoding) for file in files), images)


def read_labelme(path: Path, encoding: str | None = None) -> Labelled:
    """Read a LabelMe file, with the image named as it is there."""
    with faults_in(path, "LabelMe file"):
        content = json.loads(read_text(path, encoding))
        size = stated_size(content.get("imageHeight"), content.get("imageWidth"))
        labels = Labels(map(_labelme_shape, content["shapes"]))
        return Labelled(Path(tidy(content.get("imagePath") or "")), labels, path, size)


def _labelme_shape(shape: dict[str, Any]) -> Shape:
    label, kind = str(shape.get("label") or ""), shape.get("shape_type")
    points = [(float(x), float(y)) for x, y in shape["points"]]
    if kind == "circle":
        centre, rim = points
        box = shapes.square(*centre, 2 * math.dist(centre, rim), label)
    elif kind == "point":
        box = shapes.square(*points[0], shapes.POINT_SIDE, label)
    else:
        box = shapes.around(_flat(points), label)
    is_ignored = box.label == "__ignore__" or is_set((shape | (shape.get("flags") or {})).get("difficult"))
    return box._replace(polygon=None if kind in ("rectangle", "mask") else box.polygon, is_ignored=is_ignored)


def from_label_studio(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the image of each finished task in full or short exports. A model's predictions are no labels."""
    for file in files:
        with faults_in(file, "export of Label Studio"):
            for task in json.loads(read_text(file, encoding)):
                if (regions := _regions(task)) is not None:
                    data = task.get("data", task)
                    url = data.get("image") or next((each for each in data.values() if isinstance(each, str)), "")
                    name = unquote(url.rpartition("?d=")[2].partition("?")[0])  # without a signed URL's query
                    image = images.find(name, file) or images.require(_UPLOAD_PREFIX.sub("", name), file)
                    yield Labelled(image, Labels(map(_region_shape, regions)), file)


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


def _region_shape(region: dict[str, Any]) -> Shape:
    """Convert a region, whose places are in per cent of the image, and which turns clockwise about its x and y."""
    across, down = region["original_width"] / 100, region["original_height"] / 100
    classes = [name for key, names in region.items() if key.endswith("labels") for name in names]
    label = str(next(iter(classes or region.get("choices") or []), ""))
    if "rle" in region:
        raise ValueError("it has masks drawn with a brush, which are not read; draw boxes or polygons")
    if "points" in region:
        return shapes.around(_flat((x * across, y * down) for x, y in region["points"]), label)
    x, y, angle = region["x"] * across, region["y"] * down, math.radians(region.get("rotation") or 0)
    if "radiusX" in region:
        half_width, half_height = region["radiusX"] * across, region["radiusY"] * down
    elif "height" in region:
        half_width, half_height = region["width"] * across / 2, region["height"] * down / 2
        x += half_width * math.cos(angle) - half_height * math.sin(angle)
        y += half_width * math.sin(angle) + half_height * math.cos(angle)
    else:
        return shapes.square(x, y, shapes.POINT_SIDE, label)
    return shapes.around([x - half_width, y - half_height, x + half_width, y + half_height], label, angle)


def tool_of(path: Path) -> str | None:
    """Name the tool whose native format a file is in, if that is one of those that are not read."""
    keys = set(re.findall(r'"([\w-]+)"\s*:', skim(path)))
    tools = (tool for tool, marks in _OTHER_TOOLS.items() if keys.issuperset(marks))
    return None if "geometry" in keys else next(tools, None)  # GeoJSON has coordinates too


def refuse_other_tool(path: Path, encoding: str | None) -> dict[str, Labelled]:
    """Refuse a folder whose only labels are in another tool's format. Its images would pass for empty."""
    raise InputError(f"{path} is in the own format of {tool_of(path)}, which is not read. Export it as COCO or VOC.")
