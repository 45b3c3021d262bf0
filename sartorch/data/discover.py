"""Recognising a folder of labelled chips from its content."""

import logging
import os
from pathlib import Path
from typing import Any

from sartorch.data import names
from sartorch.data.chipset import Chip, ChipSet
from sartorch.errors import InputError, NoLabelsError
from sartorch.io import arrays, phoenix
from sartorch.io.atomic import PathLike
from sartorch.io.files import images_among, named_file, require_folder, walk
from sartorch.io.image import format_of, reading
from sartorch.io.tables import read_table

log = logging.getLogger(__name__)

TABLE = "chips.csv"
_ALIASES = dict.fromkeys(["file", "filename", "filepath", "image"], "path") | {"class": "label", "aspect": "azimuth"}
_ALIASES |= {f"{angle}{unit}": angle for angle in ("azimuth", "depression") for unit in ("deg", "angle")}


def read_chips(root: PathLike, *, band: int | None = None, scale: str = "auto") -> ChipSet:
    """The labelled chips under ``root``: a ``chips.csv``, MSTAR or SAMPLE files, or folders named after classes.

    ``band`` and ``scale`` are as for ``sartorch.io.open_image``. Pixels are read when ``images`` is first used.
    """
    root = require_folder(root)
    own_table = named_file(root, TABLE)
    files = [own_table] if own_table.is_file() else list(walk(root))
    tables = [file for file in files if file.name.lower() == TABLE]
    chips = [chip for table in tables for chip in chips_in_table(table, root)]
    listed = {table.parent for table in tables}
    loose = [file for file in files if listed.isdisjoint(file.parents)] if listed else files
    chips += _chips_in_folders(root, images_among(loose, root))
    if not chips:
        raise InputError(f"The folder {root} holds no chips. Give a folder with a {TABLE}, or with a folder a class.")
    spelling = names.one_spelling(chip.label for chip in chips)
    names.settle_validation(chips)
    for chip in chips:
        chip.label, chip.serial = spelling[chip.label], names.serial_name(chip.serial)
    return ChipSet(chips, band=band, scale=scale)


def chips_in_table(table: Path, root: Path) -> list[Chip]:
    """The chips that a ``chips.csv`` lists, named relative to ``root``."""
    chips: dict[Path, Chip] = {}
    above = table.parent.relative_to(root)
    for row in read_table(table, ["path", "label"], _ALIASES):
        name = row.text("path", required=True)
        file = named_file(table.parent, name)
        if not os.path.isfile(file):  # noqa: PTH113 - unlike Path's, it does not raise on an impossible name
            raise row.error(f"the file {name} does not exist. Paths count from the table's folder.")
        split = names.split_name(row.text("split"))
        if row.text("split") and not split:
            raise row.error(f"split is {row.text('split')!r}. Write train, val or test.")
        chip = Chip(
            name=(above / file.relative_to(table.parent) if file.is_relative_to(table.parent) else file).as_posix(),
            label=row.text("label", required=True),
            file=file,
            serial=row.text("serial"),
            depression=row.number("depression", below=91),
            azimuth=row.number("azimuth", below=721),
        )
        chip.split = split or _split_of(chip.name.split("/")[:-1])
        if file in chips:
            if (chips[file].label, chips[file].split) != (chip.label, chip.split):
                raise row.error(f"{name} is listed again with another label or split. Delete one of the rows.")
            log.warning("%s", row.error(f"{name} is listed again, and counts once."))
        chips[file] = chip
    return list(chips.values())


def describe_file(file: Path) -> dict[str, Any]:
    """What a chip's own name and header say of it, without decoding its pixels."""
    if named := names.from_sample_name(file.name):
        return named
    if file.suffix.lower() in (".png", ".jpg", ".jpeg"):
        return {}
    with reading(file):
        kind = format_of(file)
        if kind == "mat":
            return arrays.describe_mat(file) | {"synthetic": "synth" in file.parts}
        return phoenix.describe(phoenix.read_header(file)) if kind == "phoenix" else {}


def _split_of(folders: list[str]) -> str:
    return next(filter(None, map(names.split_name, folders)), "")


def _chips_in_folders(root: Path, images: list[Path]) -> list[Chip]:
    chips, unlabelled = [], []
    images = _one_copy_each(images)
    # Folders that only wrap the data set, as unpacking an archive leaves them, are not classes.
    shared = len(Path(os.path.commonpath([file.parent for file in images])).parts) if images else 0
    for file in images:
        folders = list(file.relative_to(root).parts[:-1])
        inner = list(file.parts[min(shared, len(file.parts) - 2) : -1]) if folders else []
        splits = [index for index, folder in enumerate(inner[:-1]) if names.split_name(folder)]
        classes = [folder for folder in inner[splits[0] + 1 if splits else 0 :] if not names.split_name(folder)]
        known: dict[str, Any] = {"label": classes[0]} if classes else {}
        known |= names.from_mstar_folders([*root.resolve().parts[-6:], *folders] if _in_mstar(file, folders) else [])
        known |= describe_file(file)
        if classes and classes[0].lower() in ("target", "targets", "clutter") and not classes[1:]:
            known["label"] = classes[0].lower().removesuffix("s")
        if "label" in known:
            chips.append(Chip(file.relative_to(root).as_posix(), file=file, split=_split_of(folders), **known))
        else:
            unlabelled.append(file)
    if unlabelled and not chips:
        raise NoLabelsError(
            f"The images in {root}, such as {unlabelled[0].name}, have no class. Put them in folders named after "
            f"their classes, or list them in a {TABLE} with the columns path and label."
        )
    if unlabelled:
        log.warning("Skipped %d images outside any class folder, such as %s.", len(unlabelled), unlabelled[0])
    _report_empty_classes(chips, images)
    return chips


def _in_mstar(file: Path, folders: list[str]) -> bool:
    """Whether folder names are MSTAR's. Those above the root count only for files that are named as on its discs."""
    return "label" in names.from_mstar_folders(folders) or file.name.upper().startswith("HB")


def _one_copy_each(images: list[Path]) -> list[Path]:
    """MSTAR's discs have a JPEG beside each raw chip, and SAMPLE has each chip three times. Keep the best."""
    raw = {file.with_suffix("") for file in images if file.suffix[1:].isdigit()}
    best: dict[str, Path] = {}
    for file in sorted(images, key=lambda f: (f.suffix.lower() != ".mat", "qpm" not in f.parts)):
        if names.from_sample_name(file.name):
            best.setdefault(file.stem, file)
    kept = [
        file
        for file in images
        if best.get(file.stem, file) == file
        and not (
            file.suffix.lower() in (".jpg", ".jpeg")
            and raw & {file.with_suffix(""), file.with_suffix("").with_suffix("")}
        )
    ]
    if len(kept) < len(images):
        log.warning(
            "Skipped %d previews and second copies of chips that are there in a better form.", len(images) - len(kept)
        )
    return kept


def _report_empty_classes(chips: list[Chip], images: list[Path]) -> None:
    used = {parent for folder in {file.parent for file in images} for parent in (folder, *folder.parents)}
    homes = {chip.file.parent.parent for chip in chips if chip.file and chip.name.count("/") >= 1}
    for folder in sorted(child for home in homes for child in home.iterdir() if child.is_dir()):
        if folder not in used and not folder.name.startswith((".", "__")):
            log.warning("The folder %s holds no images, so it adds no class.", folder)
