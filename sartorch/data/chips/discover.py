"""Recognising a folder of labelled chips from its content."""

import logging
import os
from pathlib import Path

from sartorch.data import names
from sartorch.data.chips.chipset import Chip, ChipSet
from sartorch.data.chips.copies import best_formats, deduplicate
from sartorch.data.chips.layouts import join_polarisations, named_in_scenes, without_photographs
from sartorch.data.chips.metadata import describe_chip, wrapper_depth
from sartorch.data.chips.stacks import read_stacks
from sartorch.data.unreadable import Unreadable
from sartorch.errors import InputError, NoLabelsError
from sartorch.io.atomic import PathLike
from sartorch.io.files import images_among, named_file, require_folder, walk
from sartorch.io.labels.split_names import first_split, split_name
from sartorch.io.text.decoding import code_page
from sartorch.io.text.tables import Row, read_table

log = logging.getLogger(__name__)

TABLE = "chips.csv"
_ALIASES = {
    "file": "path",
    "filename": "path",
    "filepath": "path",
    "image": "path",
    "class": "label",
    "aspect": "azimuth",
    "azimuthdeg": "azimuth",
    "azimuthangle": "azimuth",
    "depressiondeg": "depression",
    "depressionangle": "depression",
}


def read_chips(
    root: PathLike,
    *,
    band: int | str | None = None,
    scale: str = "auto",
    encoding: str | None = None,
    strict: bool = False,
) -> ChipSet:
    """The labelled chips under a folder, with the serials, angles, groups and split that it states.

    Args:
        root: A folder with a ``chips.csv``, with folders named after classes, with stacks of chips and their labels,
            or with a public data set as it is published.
        band: Which band of each image to read, as for ``sartorch.io.open_image``.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.
        encoding: Of tables that are not Unicode, such as ``gbk``. Without it, the likeliest is taken, with a warning.
        strict: Refuse a file that cannot be read. Otherwise up to one in ten is left out, here or by
            ``ChipSet.readable``, and named in ``unreadable``.

    Returns:
        The chips. The pixels of single files are read when ``ChipSet.images`` is first used.

    Raises:
        InputError: The folder is missing, it has no chips with a class, or a table or too many files cannot be read.
    """
    root = require_folder(root)
    own_table = named_file(root, TABLE)
    files = [own_table] if own_table.is_file() else list(walk(root))
    tables = [file for file in files if file.name.lower() == TABLE]
    faults: dict[str, str] = {}
    with code_page(encoding):
        chips = _without_copies([chip for table in tables for chip in chips_in_table(table, root, faults)])
        files = _beyond_tables(files, tables)
        stacked, stack_files = read_stacks(files, root, band, scale)
        chips += _chips_in_folders(root, [file for file in files if file not in stack_files], faults, bool(stacked))
    chips += stacked
    unreadable = Unreadable.among(len(chips) + len(faults), strict)
    unreadable.add(faults)
    if not chips:
        raise InputError(f"The folder {root} holds no chips. Give a folder with a {TABLE}, or with a folder a class.")
    spelling = names.canonical_labels(chip.label for chip in chips)
    names.merge_validation(chips)
    join_polarisations(chips)
    for chip in chips:
        chip.label = spelling[chip.label]
        chip.serial = names.serial_name(chip.serial)
    return ChipSet(chips, band=band, scale=scale, unreadable=unreadable)


def chips_in_table(table: Path, root: Path, faults: dict[str, str]) -> list[Chip]:
    """The chips that a ``chips.csv`` lists, named relative to ``root``. Files that are missing go into ``faults``."""
    chips: dict[Path | None, Chip] = {}
    above = table.parent.relative_to(root)
    for row in read_table(table, ["path", "label"], _ALIASES):
        chip = _chip_in_row(row, table.parent, above)
        name = row.text("path")
        if not os.path.isfile(chip.file or ""):  # noqa: PTH113 - unlike Path's, it does not raise on an impossible name
            faults[chip.name] = str(row.error(f"the file {name} does not exist. Paths count from the table's folder."))
            continue
        if earlier := chips.get(chip.file):
            if earlier.label != chip.label or earlier.split != chip.split:
                raise row.error(f"{name} is listed again with another label or split. Delete one of the rows.")
            log.warning("%s", row.error(f"{name} is listed again, and counts once."))
        chips[chip.file] = chip
    return list(chips.values())


def _without_copies(chips: list[Chip]) -> list[Chip]:
    """A table may list a chip's preview too, as when it was made from a folder's listing."""
    kept = set(best_formats([chip.file for chip in chips if chip.file]))
    return [chip for chip in chips if chip.file in kept]


def _chip_in_row(row: Row, folder: Path, above: Path) -> Chip:
    """The chip in a row of the table in ``folder``. ``above`` is that folder's path within the data set."""
    file = named_file(folder, row.text("path", required=True))
    split = split_name(row.text("split"))
    if row.text("split") and not split:
        raise row.error(f"split is {row.text('split')!r}. Write train, val or test.")
    name = above / file.relative_to(folder) if file.is_relative_to(folder) else file
    return Chip(
        name=name.as_posix(),
        label=row.text("label", required=True),
        file=file,
        serial=row.text("serial"),
        depression=row.number("depression", below=91),  # up to a right angle either way
        azimuth=row.number("azimuth", below=721),  # up to two full turns
        split=split or first_split(name.parts[:-1]),
        group=row.text("group"),
    )


def _beyond_tables(files: list[Path], tables: list[Path]) -> list[Path]:
    """The files that have no table in or above their folder. A table speaks for everything under it."""
    if not tables:
        return files
    covered = {table.parent for table in tables}
    return [file for file in files if covered.isdisjoint(file.parents)]


def _chips_in_folders(root: Path, files: list[Path], faults: dict[str, str], may_be_none: bool) -> list[Chip]:
    """The images whose folders, name, header or XML give them a class. Those plainly unreadable go into ``faults``."""
    images = deduplicate(images_among(files, root))
    xml_beside = {file.with_suffix(""): file for file in files if file.suffix.lower() == ".xml"}
    in_scenes = named_in_scenes(images, root)
    wrappers = wrapper_depth(images)
    chips = []
    unlabelled = []
    for file in images:
        name = file.relative_to(root).as_posix()
        try:
            metadata = describe_chip(file, root, wrappers, xml_beside.get(file.with_suffix("")))
        except InputError as error:
            faults[name] = str(error)
            continue
        metadata |= in_scenes.get(file, {})
        if "label" not in metadata or (in_scenes and file not in in_scenes):
            unlabelled.append(file)
        elif file.is_file() and file.stat().st_size == 0:
            faults[name] = f"Cannot read {file}: it is empty. Copy it again."
        else:
            chips.append(Chip(name, file=file, **metadata))
    if unlabelled and not chips and not may_be_none:
        raise NoLabelsError(
            f"The images in {root}, such as {unlabelled[0].name}, have no class. Put them in folders named after "
            f"their classes, or list them in a {TABLE} with the columns path and label."
        )
    if unlabelled:
        log.warning("Skipped %d images outside any class folder, such as %s.", len(unlabelled), unlabelled[0])
    if not in_scenes:
        _report_empty_classes(chips, images)
    return without_photographs(chips)


def _report_empty_classes(chips: list[Chip], images: list[Path]) -> None:
    """Warn of folders that stand beside a folder of chips, and have no image anywhere under them."""
    used = set()
    for folder in {file.parent for file in images}:
        used |= {folder, *folder.parents}
    homes = {chip.file.parent.parent for chip in chips if chip.file and "/" in chip.name}
    siblings = [child for home in homes for child in home.iterdir() if child.is_dir()]
    for folder in sorted(siblings):
        if folder not in used and not folder.name.startswith((".", "__")):
            log.warning("The folder %s holds no images, so it adds no class.", folder)
