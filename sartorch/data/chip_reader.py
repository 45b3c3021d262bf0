"""Reading a folder as a data set of chips, with their bands and their groups."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath

import torch

from sartorch.data import names
from sartorch.data.chip_folders import best_formats, chips_in_folders, unlisted_chips
from sartorch.data.chip_stacks import read_stacks
from sartorch.data.chip_tables import IN_STACK, TABLE, chips_in_table
from sartorch.data.chipset import Chip, ChipSet
from sartorch.data.decoding import Reading
from sartorch.data.provenance import Unreadable
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.bands import POLARISATIONS, polarisation_in, without_polarisation
from sartorch.io.channels import bands_of, check_bands, first_polarisation, missing_band
from sartorch.io.data_files import data_files
from sartorch.io.files import named_file, require_folder
from sartorch.io.labels.names import ImageIndex
from sartorch.io.labels.splits import read_split_lists

log = logging.getLogger(__name__)


def read_chips(
    root: PathLike,
    *,
    band: int | str | None = None,
    scale: str = "auto",
    encoding: str | None = None,
    strict: bool = False,
    bands: Sequence[int | str] | str | None = None,
    phase: bool = False,
    cache: Path | None = None,
) -> ChipSet:
    """Read the chips under a folder, with the labels, serials, angles, groups and split that it states.

    A chip has an empty label if its table gives none, if it lies in a folder ``unlabelled``, or if nothing in the
    folder names a class.

    Args:
        root: A folder with a ``chips.csv`` or another table of labels, with folders named after classes, with stacks
            of chips and their labels, or with a public data set as it is published.
        band: Which band of each image to read, as for ``sartorch.io.open_image``.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.
        encoding: The encoding of all its tables, such as ``gbk``. Without it they must be Unicode.
        strict: Refuse a file that cannot be read. Otherwise up to one in ten is left out, here or by
            ``ChipSet.readable``, and named in ``unreadable``.
        bands: In place of ``band``: ``all``, or names or numbers such as ``["VV", "VH"]``, for chips ``[C, H, W]``.
            They are a file's bands, an array's channels, or files that differ in the polarisation alone.
        phase: Keep complex chips as they are, for a step that needs their phase.
        cache: A folder in which to keep the decoded chips, for other processes that read the same files.

    Returns:
        The chips. The pixels of single files are read when ``ChipSet.images`` is first used.

    Raises:
        InputError: The folder is missing, it has no chips, or a table or too many files cannot be read.
    """
    root = require_folder(root)
    wanted = check_bands(bands)
    if wanted and band is not None:
        raise InputError("Both band and bands are given. Leave out one of them.")
    own_table = named_file(root, TABLE)
    files = data_files(root)[1]
    tables = [own_table] if own_table.is_file() else [file for file in files if file.name.lower() == TABLE]
    faults: dict[str, str] = {}
    chips = _chips_among(files, tables, root, Reading(band, scale, wanted, phase), faults, encoding)
    chips, band_names = _with_bands(chips, wanted) if wanted and chips else (chips, None)
    unreadable = Unreadable.among(len(chips) + len(faults), strict)
    unreadable.add(faults)
    if not chips:
        raise InputError(f"The folder {root} holds no chips. Give a folder with a {TABLE}, or with a folder a class.")
    spelling = names.canonical_labels(chip.label for chip in chips)
    spelling |= {label: "" for label in spelling if names.means_unlabelled([label])}
    serials = {serial: names.serial_name(serial) for serial in {chip.serial for chip in chips}}
    names.merge_validation(chips)
    join_polarisations(chips)
    join_augmented(chips)
    for chip in chips:
        chip.label, chip.serial = spelling[chip.label], serials[chip.serial]
    _pool_trains(chips)
    return ChipSet(chips, band=band, scale=scale, unreadable=unreadable, bands=band_names, phase=phase, cache=cache)


def _chips_among(
    files: list[Path], tables: list[Path], root: Path, reading: Reading, faults: dict[str, str], encoding: str | None
) -> list[Chip]:
    """Return the chips of the tables, and those of the folders and stacks that the tables do not filter out."""
    rows = {table: chips_in_table(table, root, faults, encoding) for table in tables}
    listed = [chip for chips in rows.values() for chip in chips]
    best = {None, *best_formats([chip.file for chip in listed if chip.file])}  # a table may list previews too
    listed = [chip for chip in listed if chip.file in best]
    has_own_table = [table.parent for table in tables] == [root]
    texts = [file for file in files if file.suffix.lower() == ".txt" and (file.parent == root or not has_own_table)]
    if texts and listed and not any(chip.split for chip in listed):  # lists give the split that no table has
        by_file = {chip.file: chip for chip in listed if chip.file}
        for each in read_split_lists(texts, ImageIndex(list(by_file)), encoding):
            by_file[each.image].split = each.split

    # A table speaks for everything under its folder, unless it only gives answers for stacks and `unlabelled` chips.
    covered = {
        table.parent
        for table, chips in rows.items()
        if any(chip.file and not names.in_unlabelled_folder(chip.name) for chip in chips)
    }
    is_free = {folder: covered.isdisjoint([folder, *folder.parents]) for folder in {file.parent for file in files}}
    free = [file for file in files if is_free[file.parent] and file not in tables]
    answered = {root / IN_STACK.sub("", chip.name) for chip in listed if chip.file is None}
    stacked, stack_files = read_stacks(sorted({*free, *answered}), root, reading)
    loose = chips_in_folders(root, [file for file in free if file not in stack_files], faults, encoding)
    filtered = sorted(set(files) - set(free) - stack_files - best)

    chips = {chip.name: chip for chip in listed} | {chip.name: chip for chip in [*loose, *stacked]}
    for row in listed:
        if (found := chips[row.name]) is not row:
            stated = {key: getattr(row, key) for key in ("label", "serial", "depression", "azimuth", "split", "group")}
            chips[row.name] = replace(found, **{key: value for key, value in stated.items() if value not in ("", None)})
        elif row.file is None:
            faults[row.name] = f"{root / row.name} is listed, and the stack has no such chip. Delete its row."
            del chips[row.name]
    return [*chips.values(), *unlisted_chips(root, filtered, listed, faults, encoding)]


def _pool_trains(chips: list[Chip]) -> None:
    """Beside a test set, mark for training the chips that are being labelled, so that their answers are learnt."""
    sides = {chip.split for chip in chips}
    is_pool_alone = "train" not in sides and not all(chip.label for chip in chips)
    for chip in chips if "test" in sides else []:
        if not chip.split and (is_pool_alone or names.in_unlabelled_folder(chip.name)):
            chip.split = "train"


_SAMPLED = 16  # chips whose files are opened to find what `all` means


def _with_bands(chips: list[Chip], bands: list[str] | str) -> tuple[list[Chip], list[str] | None]:
    """Return one chip for each target, and the names of the channels: None if ``all`` finds a single band."""
    targets: dict[Path | str, list[Chip]] = defaultdict(list)
    for chip in chips:
        targets[first_polarisation(chip.file) if chip.file else without_polarisation(chip.name)].append(chip)
    names = _usual_bands(list(targets.values())) if isinstance(bands, str) else bands
    if not names:
        log.warning("All bands were asked for, and the chips have one each.")
        return chips, None
    return [_joined(polarisations, names) for polarisations in targets.values()], names


def _usual_bands(targets: list[list[Chip]]) -> list[str]:
    """Return the bands that most targets have, in the order of the first such chip."""
    offers = []
    for first, *others in targets[:: 1 + len(targets) // _SAMPLED]:
        if first.file is not None:
            with suppress(InputError):  # it is named when it is read
                offers.append(bands_of(first.file))
        elif first.image is not None and first.image.dim() == 3:
            offers.append([str(number + 1) for number in range(len(first.image))])
        else:
            named = {polarisation_in(chip.name) for chip in (first, *others)}
            offers.append([name for name in POLARISATIONS if name in named and len(named) > 1])
    counts = Counter(map(frozenset, offers))
    return max(offers, key=lambda offer: (counts[frozenset(offer)], len(offer)), default=[])


def _joined(polarisations: list[Chip], names: list[str]) -> Chip:
    """Return the first of a target's chips. Those from stacks of one polarisation each are joined into it now."""
    first, *others = polarisations
    for other in others:
        first.label = first.label or other.label
        if other.label not in ("", first.label) or other.split != first.split:
            raise InputError(
                f"{first.name} and {other.name} are polarisations of one chip, and differ in their label or split. "
                "Correct one of them."
            )
    images = {polarisation_in(chip.name): chip.image for chip in polarisations if chip.image is not None}
    if first.image is not None and first.image.dim() == 2 and "" not in images:
        if absent := [name for name in names if name not in images]:
            raise missing_band(first.name, absent[0], list(images))
        first.image = torch.stack([images[name] for name in names]).squeeze(0)
    return first


_AUGMENTED = re.compile(  # the first as Roboflow writes it
    r"(_(png|jpe?g|bmp|tiff?))?\.rf\.[0-9a-f]{32}$|([ _-]+(aug(mented)?|[hv]?flip(ped)?(_?(h|v|lr|ud))?|mirror(ed)?"
    r"|rot(ated?)?_?(90|180|270)|copy)_?\d*)+$|^aug(mented)?_?\d*_",
    re.IGNORECASE,
)


def join_polarisations(chips: list[Chip]) -> None:
    """Group chips whose names differ in the polarisation alone, since they show one target."""
    polarised = [chip for chip in chips if not chip.group and polarisation_in(PurePosixPath(chip.name).stem)]
    shared_names = Counter(without_polarisation(chip.name) for chip in polarised)
    for chip in polarised:
        if shared_names[without_polarisation(chip.name)] > 1:
            chip.group = without_polarisation(chip.name)


def join_augmented(chips: list[Chip]) -> None:
    """Group chips whose names say that one was made from the other, as ``1.png`` and ``1_flip.png``."""
    paths = {chip: PurePosixPath(chip.name) for chip in chips if not chip.group}
    originals = {chip: (chip.label, _AUGMENTED.sub("", path.stem)) for chip, path in paths.items()}
    marked = {original for chip, original in originals.items() if original[1] != paths[chip].stem}
    counts = Counter(originals.values())
    for chip, original in originals.items():
        if original in marked and counts[original] > 1:
            chip.group = "/".join(original)
