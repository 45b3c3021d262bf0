"""The formats of box labels: how each is recognised in a folder, and matched to its images.

A new format needs a reader of one file in ``sartorch.io.labels``, and an entry in ``FORMATS``.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from sartorch.errors import InputError
from sartorch.io.band_names import is_auxiliary, polarisation_in
from sartorch.io.image import Image
from sartorch.io.labels.box import Box, Size
from sartorch.io.labels.boxes_csv import read_boxes_csv
from sartorch.io.labels.coco import read_coco
from sartorch.io.labels.cvat import read_cvat
from sartorch.io.labels.dota import is_dota, read_dota
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.labels.labelme import read_labelme
from sartorch.io.labels.points import holds_points, read_points
from sartorch.io.labels.voc import boxes_by_edges, read_voc
from sartorch.io.labels.yolo import angle_unit, read_class_names, read_yolo
from sartorch.io.text.decoding import read_text, tidy

log = logging.getLogger(__name__)

_TABLE = "boxes.csv"
_YOLO_LINE = re.compile(r"(\s*#.*\n)*\s*\d+([.,]0*)?(e\+0+)?(\s+[\d.,e+-]+){4}")  # a class and four numbers


class Labelled(NamedTuple):
    """An image and its boxes."""

    image: Path
    boxes: list[Box]
    label_file: Path | None = None  #: where the boxes came from; the first, if from several
    size: Size | None = None  #: of the image, as that file gives it


class LabelFormat(NamedTuple):
    """One way to store boxes."""

    suffix: str  #: of its files, in lower case
    recognises: Callable[[Path], bool]  #: a file with that suffix as one of them
    read: Callable[[list[Path], ImageIndex], Iterator[Labelled]]  #: from all the folder's files
    lists_empty_images: bool  #: if so, an image that it leaves out is unlabelled; if not, it has no targets


def _from_tables(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    for file in files:
        if file.name.lower() == _TABLE:
            for name, boxes in read_boxes_csv(file).items():
                yield Labelled(images.require(name, file), boxes, file)


def _from_points(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    """xView3 names a scene's folder, and lists far more scenes than most people download."""
    in_folder = defaultdict(list)
    for image in images.files:
        if polarisation_in(image.stem) or not is_auxiliary(image.stem):
            in_folder[image.parent.name.casefold()].append(image)
    for file in filter(holds_points, _with_suffix(files, ".csv")):
        absent = []
        for name, boxes in read_points(file).items():
            if found := images.find(name, file) or next(iter(in_folder.get(name.casefold(), [])), None):
                yield Labelled(found, boxes, file)
            else:
                absent.append(name)
        if absent:
            log.warning("%s: skipped %d scenes that are not there, such as %s.", file, len(absent), absent[0])


def _from_voc(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    annotations = {file: each for file in _with_suffix(files, ".xml") if (each := read_voc(file))}
    pairs = zip(annotations.items(), boxes_by_edges(list(annotations.values())), strict=True)
    yield from _matched({file: each._replace(boxes=boxes) for (file, each), boxes in pairs}, images)


def _from_labelme(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    yield from _matched({file: each for file in _with_suffix(files, ".json") if (each := read_labelme(file))}, images)


def _matched(contents: dict[Path, Any], images: ImageIndex) -> Iterator[Labelled]:
    """The images of files that each have a ``filename``, ``boxes`` and a ``size``."""
    orphans = []
    for file, content in contents.items():
        # The label file's own name comes first: the one within is often left over from before a renaming.
        if image := images.find(file.name, file) or images.find(content.filename, file):
            yield Labelled(image, content.boxes, file, content.size)
        else:
            orphans.append(file)
    if orphans:
        log.warning("Skipped %d label files whose image is not there, such as %s.", len(orphans), orphans[0])


def _from_cvat(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    for file in _with_suffix(files, ".xml"):
        for name, boxes in (read_cvat(file) or {}).items():
            yield Labelled(images.require(name, file), boxes, file)


def _from_coco(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    for file in _with_suffix(files, ".json"):
        if not _is_labelme(file) and (listing := read_coco(file)):
            for name, boxes in listing.boxes.items():
                yield Labelled(images.require(name, file), boxes, file, listing.sizes[name])


def _from_dota(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    texts = _texts_of_images(files, images)
    folders = {file.parent for file in texts if _is_dota(file)}
    for file, image in texts.items():
        if file.parent in folders:
            yield Labelled(image, read_dota(file), file)


def _from_yolo(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    texts = _texts_of_images(files, images)
    classes = read_class_names(files) if texts else []  # a folder without YOLO labels may have any YAML
    to_radians = angle_unit(list(texts))
    for file, image in texts.items():
        try:
            with Image(image, scale="amplitude") as opened:  # with a scale given, no pixels are sampled to guess it
                shape = opened.shape
        except InputError:
            continue  # it is reported with the others that cannot be read
        yield Labelled(image, read_yolo(file, shape, classes, to_radians), file)


def _texts_of_images(files: list[Path], images: ImageIndex) -> dict[Path, Path]:
    return {file: image for file in _with_suffix(files, ".txt") if (image := images.find(file.name, file))}


def _is_dota(file: Path) -> bool:
    return is_dota(read_text(file))


def _is_labelme(file: Path) -> bool:
    return read_labelme(file) is not None


#: In order of preference, as a data set often has the same labels in several formats.
FORMATS = (
    LabelFormat(".csv", lambda file: file.name.lower() == _TABLE, _from_tables, lists_empty_images=False),
    LabelFormat(".xml", lambda file: read_voc(file) is not None, _from_voc, lists_empty_images=True),
    LabelFormat(".xml", lambda file: read_cvat(file) is not None, _from_cvat, lists_empty_images=True),
    LabelFormat(
        ".json", lambda file: not _is_labelme(file) and bool(read_coco(file)), _from_coco, lists_empty_images=True
    ),
    LabelFormat(".json", _is_labelme, _from_labelme, lists_empty_images=True),
    LabelFormat(".txt", _is_dota, _from_dota, lists_empty_images=True),
    LabelFormat(".txt", lambda file: bool(_YOLO_LINE.match(read_text(file))), _from_yolo, lists_empty_images=False),
    LabelFormat(".csv", holds_points, _from_points, lists_empty_images=True),
)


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


def _with_suffix(files: list[Path], suffix: str) -> list[Path]:
    return [file for file in files if file.suffix.lower() == suffix]
