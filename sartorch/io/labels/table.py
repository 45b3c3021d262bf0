"""The table of label formats, and reading a folder by it. A new format is a reader in this package, and a row here."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sartorch.io.files import scenes_among
from sartorch.io.labels import csv_labels, json_labels, map_layers, reviewed, txt_labels, xml_labels
from sartorch.io.labels.names import ImageIndex
from sartorch.io.labels.shapes import Labelled, Labels
from sartorch.io.tables import TABLE_SUFFIXES
from sartorch.io.text import skim, tidy

log = logging.getLogger(__name__)

Reader = Callable[[list[Path], ImageIndex, str | None], Iterator[Labelled]]  #: takes label files and their encoding


class LabelFormat(NamedTuple):
    """One way to store boxes."""

    suffixes: tuple[str, ...]  #: of its files, in lower case
    recognises: Callable[[Path], Any]  #: takes a file with such a suffix, and is true if it is of this format
    read: Reader
    lists_empty: bool = True  #: if so, an image that it leaves out is unlabelled; if not, it has no targets
    beside_chips: bool = False  #: a folder of chips may hold such a file too
    reads_all: bool = False  #: ``read`` gets all the folder's files, and not only those of this format

    def has(self, file: Path) -> bool:
        """Return whether a file is of this format."""
        return file.suffix.lower() in self.suffixes and bool(self.recognises(file))


def _containing(*patterns: str) -> Callable[[Path], bool]:
    """Return a test of whether a file's text has all these patterns."""
    return lambda file: all(map(re.search, patterns, repeat(skim(file))))


def _by_name(read: Callable[[Path, str | None], dict[str, Labelled]]) -> Reader:
    """Make a ``Reader`` from that of one file which lists many images by their names."""
    return lambda files, images, encoding: (
        entry._replace(image=images.require(name, file))
        for file in files
        for name, entry in read(file, encoding).items()
    )


_is_voc = _containing(r"(?i)<(\w+:)?annotation[\s>/]|\A\s*\Z")  # or is empty, so that reading it reports the damage
_is_label_studio = _containing('"original_width"', r'"(rectangle|polygon|ellipse|keypoint|brush)(labels)?"')
_is_yolo = _containing(r"\A(\s*+#.*\n)*+\s*+\d+([.,]0*)?(e\+0+)?(\s+[\d.,e+-]+){4}")  # a class and four numbers
_JSON_SUFFIXES = (".json", ".ndjson", ".jsonl", ".manifest")

#: In order of preference, as a data set often has the same labels in several formats.
FORMATS = (
    LabelFormat((".csv",), csv_labels.is_boxes_csv, csv_labels.from_boxes, lists_empty=False),
    LabelFormat((".xml",), _is_voc, xml_labels.from_voc),
    LabelFormat((".xml",), _containing(r"<annotations[\s>]", r"<image\s"), _by_name(xml_labels.read_cvat)),
    LabelFormat((".json",), json_labels.is_coco, _by_name(json_labels.read_coco)),
    LabelFormat((".json",), _containing('"shapes"'), json_labels.from_labelme),
    LabelFormat((".json",), _is_label_studio, json_labels.from_label_studio),
    LabelFormat((".txt",), txt_labels.is_dota, txt_labels.from_dota, reads_all=True),
    LabelFormat((".txt",), _is_yolo, txt_labels.from_yolo, lists_empty=False, reads_all=True),
    LabelFormat(TABLE_SUFFIXES, reviewed.has_verdicts, reviewed.from_reviewed_tables),
    LabelFormat((".csv",), csv_labels.holds_points, csv_labels.from_points),
    LabelFormat(TABLE_SUFFIXES, csv_labels.box_aliases, csv_labels.from_boxes, lists_empty=False, beside_chips=True),
    LabelFormat(map_layers.SUFFIXES, map_layers.holds_labels, map_layers.from_layers, beside_chips=True),
    LabelFormat(_JSON_SUFFIXES, json_labels.tool_of, _by_name(json_labels.refuse_other_tool), beside_chips=True),
)


def has_labels(files: list[Path], other_tables: bool = True) -> bool:
    """Return whether any of a folder's files holds boxes. Reading stops at the first that does.

    Without ``other_tables``, the formats that also lie beside chips do not count.
    """
    stems = {tidy(file.stem).casefold() for file in files if file.suffix.lower() != ".txt"}
    candidates = (file for file in files if tidy(file.stem).casefold() in stems)  # text must be named after an image
    return any(each.has(file) for file in candidates for each in FORMATS if other_tables or not each.beside_chips)


def read_labels(
    files: list[Path], images: ImageIndex, root: Path, encoding: str | None = None
) -> tuple[list[Labelled], set[Path | None]]:
    """Read the labels in the first of ``FORMATS`` that ``files`` has.

    Return the images to use with their labels, in sorted order, and the label files that were read.
    """
    for kind in FORMATS:
        own = files if kind.reads_all else list(filter(kind.has, files))
        if entries := list(kind.read(own, images, encoding) if own else []):
            break
    by_image = defaultdict(list)
    for entry in entries:
        by_image[entry.image].append(entry)
    found = {image: _merged(own) for image, own in by_image.items()}
    unlisted = [image for image in images.files if image not in found]
    if unlisted:  # a product's previews show its targets too, and must not be learnt as empty
        scenes = set(scenes_among(images.files, root, keep=found.keys()))
        unlisted = [image for image in unlisted if image in scenes]
    is_of_search = any(entry.unsearched is not None for entry in entries)
    if not (entries and (kind.lists_empty or is_of_search)):
        found |= {image: Labelled(image, Labels()) for image in unlisted}
    elif unlisted:
        log.warning("Skipped %d images that no label file covers, such as %s.", len(unlisted), unlisted[0])
    return [found[image] for image in sorted(found)], {entry.label_file for entry in entries}


def _merged(entries: list[Labelled]) -> Labelled:
    """Join the entries of one image. A box that an earlier entry gave, with the same class, is not added again.

    What is unsearched in the result is what all the entries left out.
    """
    first, *others = entries
    if not others:
        return first
    shapes = list(first.labels)
    for entry in others:
        given = {(shape.label, shape.box) for shape in shapes}
        shapes += [shape for shape in entry.labels if (shape.label, shape.box) not in given]
    left_out = [entry.unsearched or [] for entry in entries if entry.labels or entry.unsearched is not None]
    if not left_out or not all(left_out):
        return first._replace(labels=Labels(shapes), unsearched=None)
    boxes = np.array(left_out[0])
    for other in map(np.array, left_out[1:]):
        starts, ends = np.maximum(boxes[:, None, :2], other[:, :2]), np.minimum(boxes[:, None, 2:], other[:, 2:])
        boxes = np.concatenate([starts, ends], 2)[(starts < ends).all(2)]
    return first._replace(labels=Labels(shapes), unsearched=boxes.tolist())
