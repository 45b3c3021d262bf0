"""Recognising a folder of labelled chips from its content."""

import logging
from collections.abc import Sequence
from pathlib import Path

from sartorch.data import names
from sartorch.data.chips.bands import with_bands
from sartorch.data.chips.chipset import Chip, ChipSet
from sartorch.data.chips.copies import best_formats, deduplicate
from sartorch.data.chips.decode import Reading
from sartorch.data.chips.layouts import join_augmented, join_polarisations, named_in_scenes, without_photographs
from sartorch.data.chips.listed import overlaid, read_listing
from sartorch.data.chips.metadata import describe_chip, wrapper_depth
from sartorch.data.chips.stacks import read_stacks
from sartorch.data.chips.tables import TABLE, chips_in_table
from sartorch.data.unreadable import Unreadable
from sartorch.errors import InputError, NoLabelsError
from sartorch.io.atomic import PathLike
from sartorch.io.channels import check_bands
from sartorch.io.data_files import data_files, warn_of_unread
from sartorch.io.files import LABEL_SUFFIXES, images_among, named_file, require_folder
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.labels.split_lists import read_split_lists
from sartorch.io.text.decoding import code_page

log = logging.getLogger(__name__)

_ADVICE = (
    f"If they hold labels, convert them: for chips, which must be image files, to a {TABLE} with the columns path and "
    "label; for scenes, to a boxes.csv with image, xmin, ymin, xmax and ymax, in pixels."
)


def read_chips(
    root: PathLike,
    *,
    band: int | str | None = None,
    scale: str = "auto",
    encoding: str | None = None,
    strict: bool = False,
    bands: Sequence[int | str] | str | None = None,
    phase: bool = False,
) -> ChipSet:
    """The labelled chips under a folder, with the serials, angles, groups and split that it states.

    Args:
        root: A folder with a ``chips.csv`` or another table of labels, with folders named after classes, with stacks
            of chips and their labels, or with a public data set as it is published.
        band: Which band of each image to read, as for ``sartorch.io.open_image``.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.
        encoding: Of tables that are not Unicode, such as ``gbk``. Without it, the likeliest is taken, with a warning.
        strict: Refuse a file that cannot be read. Otherwise up to one in ten is left out, here or by
            ``ChipSet.readable``, and named in ``unreadable``.
        bands: In place of ``band``: ``all``, or names or numbers such as ``["VV", "VH"]``, for chips ``[C, H, W]``.
            They are a file's bands, an array's channels, or files that differ in the polarisation alone.
        phase: Keep complex chips as they are, for a step that needs their phase.

    Returns:
        The chips. The pixels of single files are read when ``ChipSet.images`` is first used.

    Raises:
        InputError: The folder is missing, it has no chips with a class, or a table or too many files cannot be read.
    """
    root = require_folder(root)
    wanted = check_bands(bands)
    if wanted and band is not None:
        raise InputError("Both band and bands are given. Leave out one of them.")
    own_table = named_file(root, TABLE)
    files = sorted(filter(Path.is_file, root.iterdir())) if own_table.is_file() else data_files(root)[1]
    tables = [file for file in files if file.name.lower() == TABLE]
    faults: dict[str, str] = {}
    with code_page(encoding):
        chips = _without_copies([chip for table in tables for chip in chips_in_table(table, root, faults)])
        _apply_lists([file for file in files if file.suffix.lower() == ".txt"], chips)
        files = _beyond_tables(files, tables)
        stacked, stack_files = read_stacks(files, root, Reading(band, scale, wanted, phase))
        chips += _chips_in_folders(root, [file for file in files if file not in stack_files], faults, bool(stacked))
    chips += stacked
    band_names = None
    if wanted and chips:
        chips, band_names = with_bands(chips, wanted)
    unreadable = Unreadable.among(len(chips) + len(faults), strict)
    unreadable.add(faults)
    if not chips:
        raise InputError(f"The folder {root} holds no chips. Give a folder with a {TABLE}, or with a folder a class.")
    spelling = names.canonical_labels(chip.label for chip in chips)
    names.merge_validation(chips)
    join_polarisations(chips)
    join_augmented(chips)
    for chip in chips:
        chip.label = spelling[chip.label]
        chip.serial = names.serial_name(chip.serial)
    return ChipSet(chips, band=band, scale=scale, unreadable=unreadable, bands=band_names, phase=phase)


def _apply_lists(texts: list[Path], chips: list[Chip]) -> None:
    """To the chips of a table, unless that has a split itself."""
    if texts and chips and not any(chip.split for chip in chips):
        by_file = {chip.file: chip for chip in chips if chip.file}
        for each in read_split_lists(texts, ImageIndex(list(by_file))):
            by_file[each.image].split = each.split


def _without_copies(chips: list[Chip]) -> list[Chip]:
    """A table may list a chip's preview too, as when it was made from a folder's listing."""
    kept = set(best_formats([chip.file for chip in chips if chip.file]))
    return [chip for chip in chips if chip.file in kept]


def _beyond_tables(files: list[Path], tables: list[Path]) -> list[Path]:
    """The files that have no table in or above their folder. A table speaks for everything under it."""
    if not tables:
        return files
    covered = {table.parent for table in tables}
    return [file for file in files if covered.isdisjoint(file.parents)]


def _chips_in_folders(root: Path, files: list[Path], faults: dict[str, str], may_be_none: bool) -> list[Chip]:
    """The images whose folders, name, header, XML or a table give them a class. Plain faults go into ``faults``."""
    images = deduplicate(images_among(files, root))
    xml_beside = {file.with_suffix(""): file for file in files if file.suffix.lower() == ".xml"}
    in_scenes = named_in_scenes(images, root)
    wrappers = wrapper_depth(images)
    own = {}
    for file in images:
        try:
            own[file] = describe_chip(file, root, wrappers, xml_beside.get(file.with_suffix("")))
        except InputError as error:
            faults[file.relative_to(root).as_posix()] = str(error)
            continue
        if in_scenes:
            own[file].pop("label", None)
            own[file] |= in_scenes.get(file, {})
    others = [file for file in files if file.suffix.lower() in LABEL_SUFFIXES and not file.name.startswith(".")]
    listing = read_listing(others, images)
    chip_xml = {xml_beside.get(file.with_suffix("")) for file in images}
    warn_of_unread(others, listing.files | chip_xml, _ADVICE)
    chips = []
    unlabelled = []
    for file, metadata in overlaid(own, listing).items():
        name = file.relative_to(root).as_posix()
        if "label" not in metadata:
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
        log.warning("Skipped %d images outside any class folder or table, such as %s.", len(unlabelled), unlabelled[0])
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
