"""The metadata of a chip that no table lists: from its folders, its name and its header."""

import os
from pathlib import Path
from typing import Any

from sartorch.data import names
from sartorch.io.band_names import POLARISATIONS
from sartorch.io.faults import reading
from sartorch.io.formats.table import format_of
from sartorch.io.labels.chip_xml import describe_xml, describes_chip
from sartorch.io.labels.split_names import first_split, split_name

_TWO_CLASSES = {"target": "target", "targets": "target", "clutter": "clutter"}


def wrapper_depth(images: list[Path]) -> int:
    """How many folders lead to all the images. They only wrap the data set, as unpacking an archive leaves them."""
    if not images:
        return 0
    common = os.path.commonpath([file.parent for file in images])
    return len(Path(common).parts)


def describe_chip(file: Path, root: Path, wrappers: int, xml: Path | None = None) -> dict[str, Any]:
    """The fields of ``Chip`` that can be told, given the data set's ``wrapper_depth``. There may be no label.

    The file's own name or header overrules MSTAR's folder names, and those overrule a plain class folder. A folder
    ``target`` or ``clutter`` that holds the file itself overrules them all. An ``xml`` beside it gives
    its angles, and its class if nothing else does.
    """
    folders = file.relative_to(root).parent.parts
    classes = _class_folders(file, wrappers) if folders else []
    metadata: dict[str, Any] = {"split": first_split(folders)}
    if classes:
        metadata["label"] = classes[0]
    if _is_from_mstar(file, folders):
        above = root.resolve().parts[-6:]  # the root may lie some folders deep in one of MSTAR's discs
        metadata |= names.from_mstar_folders([*above, *folders])
    metadata |= describe_file(file)
    if xml is not None and describes_chip(xml):
        metadata = describe_xml(xml) | metadata
    if len(classes) == 1 and classes[0].lower() in _TWO_CLASSES:
        metadata["label"] = _TWO_CLASSES[classes[0].lower()]
    return metadata


def describe_file(file: Path) -> dict[str, Any]:
    """What a chip's own name and header say of it, without decoding its pixels."""
    if named := names.from_sample_name(file.name):
        return named
    if file.suffix.lower() in (".png", ".jpg", ".jpeg"):  # they have no such header, and need not be opened
        return {}
    with reading(file):
        kind = format_of(file)
        return kind.describe(file) if kind and kind.describe else {}


def _class_folders(file: Path, wrappers: int) -> list[str]:
    """The file's folders that may name a class, outermost first: not wrappers, and not ``train`` or the like."""
    folders = file.parent.parts
    # The file's own folder counts even if it holds every image: the data set then has one class.
    inner = folders[wrappers:] or folders[-1:]
    # In a/train/b/1.png the class is b, and in a/train/1.png it is a.
    for index, folder in enumerate(inner[:-1]):
        if split_name(folder):
            inner = inner[index + 1 :]
            break
    classes = [folder for folder in inner if not split_name(folder)]
    of_content = [folder for folder in classes if not names.is_format_folder(folder)]
    return [folder for folder in of_content if folder.upper() not in POLARISATIONS] or of_content or classes


def _is_from_mstar(file: Path, folders: tuple[str, ...]) -> bool:
    """Whether folder names are MSTAR's. Those above the root count only for files that are named as on its discs."""
    return "label" in names.from_mstar_folders(folders) or file.name.upper().startswith("HB")
