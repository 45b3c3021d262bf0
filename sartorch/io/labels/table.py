"""The table of label formats. A new one is a file in this package, and a row here."""

import logging
from collections import defaultdict
from pathlib import Path

from sartorch.io.companions import scenes_among
from sartorch.io.labels import boxes_csv, coco, cvat, dota, labelme, map_layers, points, voc, yolo
from sartorch.io.labels.box import Box
from sartorch.io.labels.format import Labelled
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.text.decoding import tidy

log = logging.getLogger(__name__)


#: In order of preference, as a data set often has the same labels in several formats.
FORMATS = (
    boxes_csv.BOXES_CSV,
    voc.VOC,
    cvat.CVAT,
    coco.COCO,
    labelme.LABELME,
    dota.DOTA,
    yolo.YOLO,
    points.POINTS,
    boxes_csv.OTHER_TABLES,
    map_layers.MAP_LAYERS,
)
_ALSO_BESIDE_CHIPS = (boxes_csv.OTHER_TABLES, map_layers.MAP_LAYERS)


def has_labels(files: list[Path], other_tables: bool = True) -> bool:
    """Whether any of a folder's files holds boxes. Reading stops at the first that does."""
    stems = {tidy(file.stem).casefold() for file in files if file.suffix.lower() != ".txt"}
    formats = [each for each in FORMATS if other_tables or each not in _ALSO_BESIDE_CHIPS]
    for file in files:
        suffix = file.suffix.lower()
        if suffix == ".txt" and tidy(file.stem).casefold() not in stems:
            continue
        if any(suffix in each.suffixes and each.recognises(file) for each in formats):
            return True
    return False


def read_labels(files: list[Path], images: ImageIndex, root: Path) -> tuple[list[Labelled], set[Path | None]]:
    """The images to use, in sorted order, with their boxes in the first of ``FORMATS`` that ``files`` has.

    With them come the label files that were read.
    """
    for label_format in FORMATS:
        if entries := list(label_format.read(files, images)):
            break
    found = _by_image(entries)
    unlisted = [image for image in images.files if image not in found]
    if unlisted:  # a product's previews show its targets too, and must not be learnt as empty
        scenes = set(scenes_among(images.files, root, keep=found.keys()))
        unlisted = [image for image in unlisted if image in scenes]
    if not (entries and label_format.lists_empty_images):
        found |= {image: Labelled(image, []) for image in unlisted}
    elif unlisted:
        log.warning("Skipped %d images that no label file covers, such as %s.", len(unlisted), unlisted[0])
    return [found[image] for image in sorted(found)], {entry.label_file for entry in entries}


def _by_image(entries: list[Labelled]) -> dict[Path, Labelled]:
    """One entry an image. A box that an earlier entry gave is not added again."""
    merged: dict[Path, Labelled] = {}
    given: dict[Path, set[Box]] = defaultdict(set)
    for entry in entries:
        known = merged.setdefault(entry.image, entry._replace(boxes=[]))
        known.boxes.extend(box for box in entry.boxes if box not in given[entry.image])
        given[entry.image].update(entry.boxes)
    return merged
