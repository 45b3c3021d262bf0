"""A chip's channels: the bands of one file, or the files that differ from it in the polarisation alone."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.bands import POLARISATIONS, polarisation_in, with_polarisation
from sartorch.io.image import Image

ALL = "all"
_NEAR = 4  # a path's last parts, in which a polarisation counts: VV/train/ship/1.tif


def check_bands(bands: object) -> list[str] | str | None:
    """Check a choice of bands, and return None, ``all``, or distinct names as text. Text with commas is a list."""
    if bands is None or bands == ALL:
        return None if bands is None else ALL
    given = bands if isinstance(bands, Iterable) and not isinstance(bands, str) else str(bands).split(",")
    names = [str(band).strip() for band in given]
    names = [name.upper() if name.upper() in POLARISATIONS else name for name in names]
    if not names or not all(names) or len(set(names)) < len(names):
        raise InputError(f"bands must be all, or distinct names or numbers such as [VV,VH]; got {bands!r}.")
    return names


def names_the_same(bands: Sequence[str], others: Sequence[str]) -> bool:
    """Return whether two lists have the same names in some order. Numbers are places in a file, and name nothing."""
    return set(bands) == set(others) and not any(band.isdecimal() for band in bands)


def polarisation_files(file: Path) -> dict[str, Path]:
    """Return a chip's file for each polarisation: this one, and those whose paths differ in nothing else.

    It is empty if the path names no polarisation.
    """
    near = file.parts[-_NEAR:]
    own = next(filter(None, map(polarisation_in, reversed(near))), "")
    if not own:
        return {}
    found = {}
    for other in POLARISATIONS:
        paths = (_with_other(file, depth, own, other) for depth in range(1, len(near) + 1))
        if path := file if other == own else next((path for path in paths if path != file and path.is_file()), None):
            found[other] = path
    return found


def _with_other(file: Path, depth: int, own: str, other: str) -> Path:
    """Return a path with the other polarisation in its last ``depth`` parts."""
    return Path(*file.parts[:-depth], *(with_polarisation(part, own, other) for part in file.parts[-depth:]))


def first_polarisation(file: Path) -> Path:
    """Return the file that stands for all the polarisations of a chip."""
    return next(iter(polarisation_files(file).values()), file)


def bands_of(file: Path) -> list[str]:
    """Return the bands that ``all`` means for a chip; empty if it has one."""
    if len(files := polarisation_files(file)) > 1:
        return list(files)
    with Image(file, scale="amplitude") as image:
        offered = image.source.radar_bands()
    return offered if len(offered) > 1 else []


def open_band(file: Path, band: str, scale: str) -> Image:
    """Open a chip's band of this name or number, in its own file or in that of another polarisation."""
    files = polarisation_files(file)
    if len(files) > 1 and band in files:
        return Image(files[band], None, scale)
    try:
        return Image(file, band, scale)
    except InputError as error:
        offered = bands_of(file)
        if band in offered:
            raise
        if not offered and band in files:
            return Image(file, None, scale)
        raise missing_band(file, band, offered or list(files)) from error


def missing_band(where: object, band: str, offered: Sequence[str]) -> InputError:
    """Return the error for a chip that lacks a band."""
    has = f"It has {', '.join(offered)}" if offered else "It has one, without a name"
    return InputError(
        f"{where} has no band {band}. {has}. Supply that band, or say which of its own to read: as --band 2,1, or with "
        "data.bands in training."
    )
