"""The table of label formats. A new one is a file in this package, and a row here."""

import logging
from collections.abc import Iterator
from pathlib import Path

from sartorch.io.labels import boxes_csv, coco, cvat, dota, labelme, points, voc, yolo
from sartorch.io.labels.format import Labelled
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.text.decoding import tidy

log = logging.getLogger(__name__)


#: In order of preference, as a data set often has the same labels in several formats.
FORMATS = (boxes_csv.BOXES_CSV, voc.VOC, cvat.CVAT, coco.COCO, labelme.LABELME, dota.DOTA, yolo.YOLO, points.POINTS)


def has_labels(files: list[Path]) -> bool:
    """Whether any of a folder's files holds boxes. Reading stops at the first that does."""
    stems = {tidy(file.stem).casefold() for file in files if file.suffix.lower() != ".txt"}
    for file in files:
        suffix = file.suffix.lower()
        if suffix == ".txt" and tidy(file.stem).casefold() not in stems:
            continue
        if any(each.suffix == suffix and each.recognises(file) for each in FORMATS):
            return True
    return False


def read_labels(files: list[Path], images: ImageIndex) -> list[Labelled]:
    """The images to use, in sorted order, with their boxes in the first of ``FORMATS`` that ``files`` has."""
    found: dict[Path, Labelled] = {}
    skip_unlisted = False
    for label_format in FORMATS:
        found = _by_image(label_format.read(files, images))
        if found:
            skip_unlisted = label_format.lists_empty_images
            break
    unlisted = [image for image in images.files if image not in found]
    if not skip_unlisted:
        found |= {image: Labelled(image, []) for image in unlisted}
    elif unlisted:
        log.warning("Skipped %d images that no label file covers, such as %s.", len(unlisted), unlisted[0])
    return [found[image] for image in sorted(found)]


def _by_image(entries: Iterator[Labelled]) -> dict[Path, Labelled]:
    """One entry an image. A box that an earlier entry gave is not added again."""
    merged: dict[Path, Labelled] = {}
    for entry in entries:
        known = merged.setdefault(entry.image, entry._replace(boxes=[]))
        fresh = [box for box in entry.boxes if box not in known.boxes]
        known.boxes.extend(fresh)
    return merged
