"""The table of image formats, and opening a file by the one that its content shows."""

from contextlib import ExitStack
from pathlib import Path

from sartorch.core.checks import check_int
from sartorch.errors import InputError
from sartorch.io.formats import dimap, envi, geotiff, hdf5, matlab, netcdf, npy, phoenix, picture, vrt
from sartorch.io.formats.format import Format, first_recognising
from sartorch.io.formats.nitf import reader as nitf
from sartorch.io.formats.sentinel1 import product as sentinel1
from sartorch.io.formats.unsupported import unsupported
from sartorch.io.source import BandChoice, Source, band_index

#: The first that recognises a file reads it. Raw pixels can start like anything, so ENVI comes early.
FORMATS = [
    sentinel1.SAFE,
    dimap.SNAP_BAND,
    envi.ENVI,
    picture.JPEG,
    picture.PNG,
    picture.BMP,
    geotiff.GEOTIFF,
    nitf.NITF,
    npy.NPY,
    phoenix.PHOENIX,
    netcdf.NETCDF,
    hdf5.HDF5,
    matlab.MATLAB,
    vrt.VRT,
    dimap.DIMAP,
    envi.UNDER_ANY_ENDING,
]


def register_format(image_format: Format) -> None:
    """Have every reader and command of this process take one more format. It is tried before the built-in ones."""
    FORMATS.insert(0, image_format)


def format_of(path: Path) -> Format | None:
    """The format that a file's first bytes show, or that a folder's content does."""
    return first_recognising(path, FORMATS)


def product_of(folder: Path) -> Path | None:
    """What stands for a folder that is one scene: a SAFE itself, or the ``.dim`` of SNAP's ``.data``."""
    return next(filter(None, (each.of_folder(folder) for each in FORMATS if each.of_folder)), None)


def suffixes(containers: bool = False) -> set[str]:
    """The endings of image files, or those of the formats that may hold anything."""
    return {suffix for each in FORMATS if each.is_container == containers for suffix in each.suffixes}


def open_source(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """The file's own reader. What must be closed goes into ``opened``."""
    if isinstance(band, str):
        band = int(band) if band.isdecimal() else band
    elif band is not None:
        band = check_int("band", band, 0)  # 0 gets the readers' own message
    path = product_of(path) or path
    kind = format_of(path)
    if kind is None:
        *names, last = dict.fromkeys(each.name for each in reversed(FORMATS))
        unknown = f"is not {', '.join(names)} or {last}. Copy it again, or convert it to one of those."
        raise InputError(f"it {unsupported(path) or unknown}")
    if kind.one_band:
        band_index(band, 1, [])  # refuses any other band
    return kind.open(path, band, opened)
