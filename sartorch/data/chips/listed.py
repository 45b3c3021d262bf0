"""What lists and tables say of the chips in folders."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

from sartorch.data.chips.tables import in_other_tables
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.labels.split_lists import read_split_lists
from sartorch.io.labels.yolo import read_class_names
from sartorch.io.text.decoding import name_key

log = logging.getLogger(__name__)

Fields = dict[Path, dict[str, Any]]  #: of ``Chip``, by its image


class Listing(NamedTuple):
    """What some files say, and which files those are."""

    fields: Fields
    files: set[Path]


def read_listing(files: list[Path], images: list[Path]) -> Listing:
    """A class number in a list stands for that line of a ``classes.txt``, if there is one."""
    index = ImageIndex(images)
    fields, used = in_other_tables(files, index)
    listed = read_split_lists(files, index)
    names = dict(enumerate(read_class_names(files))) if any(each.label for each in listed) else {}
    for each in listed:
        own = fields.setdefault(each.image, {})
        own["split"] = each.split
        if each.label:
            own.setdefault("label", names.get(int(each.label), each.label) if each.label.isdecimal() else each.label)
    return Listing(fields, used | {each.list_file for each in listed})


def overlaid(own: Fields, listing: Listing) -> Fields:
    """What the chips' own folders and headers say, with the listing over it.

    Where its labels only number or repeat the folders' classes, those stay. Otherwise the folders are no classes, and a
    chip that is not listed has none.
    """
    listed = {file: fields for file, fields in listing.fields.items() if file in own}
    pairs = {(own[file].get("label", ""), fields["label"]) for file, fields in listed.items() if "label" in fields}
    folders, labels = ({pair[side] for pair in pairs} for side in (0, 1))
    are_names = any(
        not label.lstrip("-").isdecimal() and name_key(label) != name_key(folder) for folder, label in pairs
    )
    folders_stay = not pairs or ("" not in folders and len(folders) == len(labels) == len(pairs) and not are_names)
    if not folders_stay and len(folders - {""}) > 1:
        log.warning("The classes are those in %s, and not the folders' names.", min(listing.files))

    def without_label(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in fields.items() if name != "label"}

    if folders_stay:
        return {file: fields | without_label(listed.get(file, {})) for file, fields in own.items()}
    return {file: without_label(fields) | listed.get(file, {}) for file, fields in own.items()}
