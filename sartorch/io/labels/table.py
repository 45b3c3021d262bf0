"""The table of label formats, and reading a folder by it. A new format is a reader in this package, and a row here."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from sartorch.io.files import scenes_among
from sartorch.io.labels import csv_labels, json_labels, map_layers, reviewed, tool_exports, txt_labels, xml_labels
from sartorch.io.labels.names import ImageIndex
from sartorch.io.labels.searched import left_by_all
from sartorch.io.labels.shapes import Labelled, Labels
from sartorch.io.tables import TABLE_SUFFIXES
from sartorch.io.text import tidy

log = logging.getLogger(__name__)


class LabelFormat(NamedTuple):
    """One way to store boxes."""

    suffixes: tuple[str, ...]  #: of its files, in lower case
    recognises: Callable[[Path], Any]  #: takes a file with such a suffix; None or False if it is of another kind
    read: Callable[[list[Path], ImageIndex, str | None], Iterator[Labelled]]  #: takes all files, and their encoding
    lists_empty_images: bool = True  #: if so, an image that it leaves out is unlabelled; if not, it has no targets
    also_beside_chips: bool = False  #: whether a folder of chips may hold such a file too


#: In order of preference, as a data set often has the same labels in several formats.
FORMATS = (
    LabelFormat((".csv",), csv_labels.is_boxes_csv, csv_labels.from_boxes_csv, lists_empty_images=False),
    LabelFormat((".xml",), xml_labels.is_voc, xml_labels.from_voc),
    LabelFormat((".xml",), xml_labels.is_cvat, xml_labels.from_cvat),
    LabelFormat((".json",), json_labels.is_coco, json_labels.from_coco),
    LabelFormat((".json",), json_labels.is_labelme, json_labels.from_labelme),
    LabelFormat((".json",), tool_exports.is_label_studio, tool_exports.from_label_studio),
    LabelFormat((".txt",), txt_labels.is_dota, txt_labels.from_dota),
    LabelFormat((".txt",), txt_labels.is_yolo, txt_labels.from_yolo, lists_empty_images=False),
    LabelFormat(TABLE_SUFFIXES, reviewed.has_verdicts, reviewed.from_reviewed_tables),
    LabelFormat((".csv",), csv_labels.holds_points, csv_labels.from_points),
    LabelFormat(
        TABLE_SUFFIXES,
        csv_labels.box_table_aliases,
        csv_labels.from_other_tables,
        lists_empty_images=False,
        also_beside_chips=True,
    ),
    LabelFormat(map_layers.SUFFIXES, map_layers.holds_labels, map_layers.from_layers, also_beside_chips=True),
    LabelFormat(tool_exports.SUFFIXES, tool_exports.tool_of, tool_exports.refuse_other_tools, also_beside_chips=True),
)


def has_labels(files: list[Path], other_tables: bool = True) -> bool:
    """Return whether any of a folder's files holds boxes. Reading stops at the first that does.

    Without ``other_tables``, the formats that also lie beside chips do not count.
    """
    stems = {tidy(file.stem).casefold() for file in files if file.suffix.lower() != ".txt"}
    formats = [each for each in FORMATS if other_tables or not each.also_beside_chips]
    for file in files:
        suffix = file.suffix.lower()
        if suffix == ".txt" and tidy(file.stem).casefold() not in stems:
            continue
        if any(suffix in each.suffixes and each.recognises(file) not in (None, False) for each in formats):
            return True
    return False


def read_labels(
    files: list[Path], images: ImageIndex, root: Path, encoding: str | None = None
) -> tuple[list[Labelled], set[Path | None]]:
    """Read the labels in the first of ``FORMATS`` that ``files`` has.

    Return the images to use with their labels, in sorted order, and the label files that were read.
    """
    for label_format in FORMATS:
        if entries := list(label_format.read(files, images, encoding)):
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
    if not (entries and (label_format.lists_empty_images or is_of_search)):
        found |= {image: Labelled(image, Labels()) for image in unlisted}
    elif unlisted:
        log.warning("Skipped %d images that no label file covers, such as %s.", len(unlisted), unlisted[0])
    return [found[image] for image in sorted(found)], {entry.label_file for entry in entries}


def _merged(entries: list[Labelled]) -> Labelled:
    """Join the entries of one image. A box that an earlier entry gave, with the same class, is not added again."""
    first, *others = entries
    if not others:
        return first
    shapes = list(first.labels)
    for entry in others:
        given = {(shape.label, shape.box) for shape in shapes}
        shapes += [shape for shape in entry.labels if (shape.label, shape.box) not in given]
    return first._replace(labels=Labels(shapes), unsearched=left_by_all(entries))
