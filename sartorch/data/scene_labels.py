"""The formats of box labels: how each is recognised in a folder, and matched to its images.

A new format needs a reader of one file in ``sartorch.io.labels``, and an entry in ``FORMATS``.
"""

import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from sartorch.data.image_index import ImageIndex
from sartorch.io.image import Image
from sartorch.io.labels.box import Box
from sartorch.io.labels.boxes_csv import read_boxes_csv
from sartorch.io.labels.coco import read_coco
from sartorch.io.labels.voc import read_voc
from sartorch.io.labels.yolo import read_class_names, read_yolo
from sartorch.io.text import read_text

log = logging.getLogger(__name__)

_TABLE = "boxes.csv"
_YOLO_LINE = re.compile(r"\s*\d+(\s+[\d.,e-]+){4}")  # a class and four numbers


class Labelled(NamedTuple):
    """An image and its boxes."""

    image: Path
    boxes: list[Box]
    label_file: Path | None = None  #: where the boxes came from; the first, if from several


class LabelFormat(NamedTuple):
    """One way to store boxes."""

    suffix: str  #: of its files, in lower case
    #: Whether a file with that suffix is one of them, given the stems of the folder's files other than text.
    recognises: Callable[[Path, set[str]], bool]
    read: Callable[[list[Path], ImageIndex], Iterator[Labelled]]  #: from all the folder's files
    lists_empty_images: bool  #: if so, an image that it leaves out is unlabelled; if not, it has no targets


def _from_tables(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    for file in files:
        if file.name.lower() == _TABLE:
            for name, boxes in read_boxes_csv(file).items():
                yield Labelled(images.require(name, file), boxes, file)


def _from_voc(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    orphans = []
    for file in _with_suffix(files, ".xml"):
        annotation = read_voc(file)
        if annotation is None:
            continue
        # The label file's own name comes first: <filename> is often left over from before a renaming.
        image = images.find(file.name, file) or images.find(annotation.filename, file)
        if image:
            yield Labelled(image, annotation.boxes, file)
        else:
            orphans.append(file)
    if orphans:
        log.warning("Skipped %d label files whose image is not there, such as %s.", len(orphans), orphans[0])


def _from_coco(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    for file in _with_suffix(files, ".json"):
        listed = read_coco(file) or {}
        for name, boxes in listed.items():
            yield Labelled(images.require(name, file), boxes, file)


def _from_yolo(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    classes = None
    for file in _with_suffix(files, ".txt"):
        image = images.find(file.name, file)
        if image is None:
            continue
        if classes is None:  # not sooner: a folder without YOLO labels may have any YAML
            classes = read_class_names(files)
        with Image(image, scale="amplitude") as opened:  # with a scale given, no pixels are sampled to guess it
            shape = opened.shape
        yield Labelled(image, read_yolo(file, shape, classes), file)


def _is_yolo(file: Path, stems: set[str]) -> bool:
    return file.stem in stems and _YOLO_LINE.match(read_text(file)) is not None


#: In order of preference, as a data set often has the same labels in several formats.
FORMATS = (
    LabelFormat(".csv", lambda file, _: file.name.lower() == _TABLE, _from_tables, lists_empty_images=False),
    LabelFormat(".xml", lambda file, _: read_voc(file) is not None, _from_voc, lists_empty_images=True),
    LabelFormat(".json", lambda file, _: read_coco(file) is not None, _from_coco, lists_empty_images=True),
    LabelFormat(".txt", _is_yolo, _from_yolo, lists_empty_images=False),
)


def has_labels(files: list[Path]) -> bool:
    """Whether any of a folder's files holds boxes. Reading stops at the first that does."""
    stems = {file.stem for file in files if file.suffix.lower() != ".txt"}
    for file in files:
        suffix = file.suffix.lower()
        for label_format in FORMATS:
            if label_format.suffix == suffix and label_format.recognises(file, stems):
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
        known = merged.setdefault(entry.image, Labelled(entry.image, [], entry.label_file))
        fresh = [box for box in entry.boxes if box not in known.boxes]
        known.boxes.extend(fresh)
    return merged


def _with_suffix(files: list[Path], suffix: str) -> list[Path]:
    return [file for file in files if file.suffix.lower() == suffix]
