"""Chips as image files that no ``chips.csv`` lists: what their folders, names and headers say, and their copies."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch.nn.functional import adaptive_avg_pool2d

from sartorch.data import layouts, names
from sartorch.data.chip_tables import TABLE, overlay, read_listing
from sartorch.data.chipset import Chip
from sartorch.errors import InputError
from sartorch.io.bands import POLARISATIONS, without_polarisation
from sartorch.io.data_files import warn_of_unread
from sartorch.io.files import LABEL_SUFFIXES, images_among, is_image
from sartorch.io.formats.table import format_of
from sartorch.io.image import Image
from sartorch.io.labels.names import first_split, split_name
from sartorch.io.labels.xml_labels import describe_xml, describes_chip
from sartorch.io.source import reading

log = logging.getLogger(__name__)

_ADVICE = (
    f"If they hold labels, convert them: for chips, which must be image files, to a {TABLE} with the columns path and "
    "label; for scenes, to a boxes.csv with image, xmin, ymin, xmax and ymax, in pixels."
)


def chips_in_folders(root: Path, files: list[Path], faults: dict[str, str], encoding: str | None) -> list[Chip]:
    """Return the images with the class that a folder, name, header, XML or table gives, if any.

    Errors are added to ``faults``.
    """
    images = images_among(files, root)
    images = best_formats(images, layouts.lesser_copies(images))
    xml_beside = {file.with_suffix(""): file for file in files if file.suffix.lower() == ".xml"}
    relabelled = layouts.named_in_scenes(images, root)
    # The folders above all the images only wrap the data set, as unpacking an archive leaves them.
    wrappers = len(Path(os.path.commonpath({file.parent for file in images} or [root])).parts)
    own = {}
    for file in images:
        name = file.relative_to(root).as_posix()
        try:
            own[file] = _describe_chip(file, root, wrappers, xml_beside.get(file.with_suffix("")), encoding)
        except InputError as error:
            faults[name] = str(error)
            continue
        if names.in_unlabelled_folder(name):
            own[file]["label"] = ""
        elif relabelled:
            own[file].pop("label", None)
            own[file] |= relabelled.get(file, {})
    others = [file for file in files if file.suffix.lower() in LABEL_SUFFIXES and not file.name.startswith(".")]
    listed, lists = read_listing(others, images, encoding)
    chip_xml = {xml_beside.get(file.with_suffix("")) for file in images}
    warn_of_unread(others, lists | chip_xml, _ADVICE)
    described = overlay(own, listed, lists)
    labelled = {file: metadata["label"] for file, metadata in described.items() if metadata.get("label")}
    classless = [file for file, metadata in described.items() if "label" not in metadata]
    strays = set(classless) - set(_in_pools(classless, labelled)) if labelled else set()
    chips = []
    for file, metadata in described.items():
        name = file.relative_to(root).as_posix()
        if file in strays:
            continue
        if file.is_file() and file.stat().st_size == 0:
            faults[name] = f"Cannot read {file}: it is empty. Copy it again."
        else:
            chips.append(Chip(name, file=file, **{"label": "", **metadata}))
    if strays:
        log.warning("Skipped %d images outside any class folder or table, such as %s.", len(strays), min(strays))
    if not relabelled:
        _report_empty_classes(chips, images)
    return layouts.without_photographs(chips)


def unlisted_chips(
    root: Path, files: list[Path], listed: list[Chip], faults: dict[str, str], encoding: str | None
) -> list[Chip]:
    """Return the images that a ``chips.csv`` leaves out for want of a label, and not to filter the data set.

    They lie in a folder ``unlabelled``, or among its chips in a folder that is not one class's, and no file name or
    header gives them a class.
    """
    labels = {chip.file: chip.label for chip in listed if chip.file}
    others = [file for file in files if file not in labels and is_image(file)]
    marked = [file for file in others if names.in_unlabelled_folder(file.relative_to(root).as_posix())]
    pooled = {*marked, *_in_pools(others, labels, root)}
    taken = {without_polarisation("/".join(_identity(file))) for file in labels} if pooled else set()
    new = [file for file in sorted(pooled) if without_polarisation("/".join(_identity(file))) not in taken]
    chips = chips_in_folders(root, new, faults, encoding) if new else []
    return [replace(chip, label="") for chip in chips if chip.label in ("", *Path(chip.name).parent.parts)]


def _in_pools(images: list[Path], labels: dict[Path, str], root: Path | None = None) -> list[Path]:
    """Return the images that lie beside listed ones of their format, in ``root`` or a folder that is no class's."""
    found = defaultdict(set)
    for file, label in labels.items():
        found[file.parent, file.suffix.lower()].add(label)
    pools = {
        (folder, suffix)
        for (folder, suffix), own in found.items()
        if len(own) > 1 or "" in own or folder == root or names.is_plain_folder(folder.name)
    }
    return [file for file in images if (file.parent, file.suffix.lower()) in pools]


def _report_empty_classes(chips: list[Chip], images: list[Path]) -> None:
    """Warn of folders that stand beside a folder of chips, and have no image anywhere under them."""
    used = {each for folder in {file.parent for file in images} for each in (folder, *folder.parents)}
    homes = {chip.file.parent.parent for chip in chips if chip.file and "/" in chip.name}
    siblings = [child for home in homes for child in home.iterdir() if child.is_dir()]
    for folder in sorted(siblings):
        if folder not in used and not folder.name.startswith((".", "__")):
            log.warning("The folder %s holds no images, so it adds no class.", folder)


_TWO_CLASSES = {"target": "target", "targets": "target", "clutter": "clutter"}


def _describe_chip(file: Path, root: Path, wrappers: int, xml: Path | None, encoding: str | None) -> dict[str, Any]:
    """Return the fields of ``Chip`` that an image's path, header and XML give. There may be no label.

    The file's own name or header overrules MSTAR's folder names, and those overrule a plain class folder. A folder
    ``target`` or ``clutter`` that holds the file itself overrules them all. An ``xml`` beside it gives
    its angles, and its class if nothing else does.
    """
    folders = file.relative_to(root).parent.parts
    classes = _class_folders(file, wrappers) if folders else []
    metadata: dict[str, Any] = {"split": first_split(folders)}
    if classes and not names.is_plain_folder(classes[0]):
        metadata["label"] = classes[0]
    metadata |= layouts.from_path(file, root)
    # A name that gives the azimuth says all that a header would, and pictures have no such header.
    if "azimuth" not in metadata and file.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        with reading(file):
            kind = format_of(file)
            metadata |= kind.describe(file) if kind and kind.describe else {}
    if xml is not None and describes_chip(xml):
        metadata = describe_xml(xml, encoding) | metadata
    if len(classes) == 1 and classes[0].lower() in _TWO_CLASSES:
        metadata["label"] = _TWO_CLASSES[classes[0].lower()]
    return metadata


def _class_folders(file: Path, wrappers: int) -> list[str]:
    """Return a file's folders that may name a class, outermost first: no wrappers, and no ``train`` or the like."""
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


# From the best. Raw MSTAR files and any other suffix come before them all.
_SUFFIXES = (".mat", ".npy", ".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg")
_ARRAYS = _SUFFIXES[:2]
_PREVIEW_MARK = re.compile(r"^(visual|preview|quicklook|thumb)[_-]|[_.-](preview|quicklook|ql|thumb|thumbnail)$")


def best_formats(images: list[Path], copies: Iterable[Path] = ()) -> list[Path]:
    """Return each image in its best form alone, and warn of the others. ``copies`` are known to be lesser forms.

    The forms of one image have paths that differ only in the suffix, a folder such as ``png``, or a preview's mark.
    """
    lesser = set(copies)
    by_identity = defaultdict(list)
    for file in images:
        if file not in lesser and not layouts.is_raw(file):
            by_identity[_identity(file)].append(file)
    for files in (files for files in by_identity.values() if len(files) > 1):
        best, *others = sorted(files, key=_rank)
        lesser |= {file for file in others if _is_copy(file, best)}
    if lesser:
        log.warning("Skipped %d previews and second copies of chips that are there in a better form.", len(lesser))
    return [file for file in images if file not in lesser]


def _identity(file: Path) -> tuple[str, ...]:
    folders = [folder for folder in file.parts[:-1] if not names.is_format_folder(folder)]
    stem = file.stem.casefold()
    for suffix in _SUFFIXES:  # as in 1.npy.png
        stem = stem.removesuffix(suffix)
    return (*folders, layouts.patch_name(file) or _PREVIEW_MARK.sub("", stem))


def _rank(file: Path) -> tuple[Any, ...]:
    suffix = file.suffix.lower()
    form = layouts.patch_form(file)  # Patch, Patch_Cal, Patch_RGB, Patch_Uint8
    is_marked = bool(_PREVIEW_MARK.search(file.stem.casefold()))
    return _SUFFIXES.index(suffix) if suffix in _SUFFIXES else -1, "rgb" in form, form, is_marked, file


def _is_copy(file: Path, best: Path) -> bool:
    """Return whether a file is a copy of ``best``. Pictures may share a name by chance, so their pixels decide."""
    if file == best:
        return False
    if best.suffix.lower() in _ARRAYS or layouts.patch_form(file) or _PREVIEW_MARK.search(file.stem.casefold()):
        return True
    try:
        rank_correlation = torch.corrcoef(torch.stack([_thumbnail_ranks(file), _thumbnail_ranks(best)]))[0, 1]
    except InputError:
        return True
    return bool(rank_correlation > 0.9)


def _thumbnail_ranks(file: Path) -> torch.Tensor:
    with Image(file) as image:
        pixels = image[:, :].nan_to_num(0.0)
    ranks = torch.searchsorted(pixels.flatten().sort().values, pixels).float()  # so that a stretch changes nothing
    return adaptive_avg_pool2d(ranks[None], output_size=16).flatten()
