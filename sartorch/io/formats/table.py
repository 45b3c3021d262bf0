"""Which reader opens which file."""

from contextlib import ExitStack
from pathlib import Path

from sartorch.core.checks import check_int
from sartorch.errors import InputError
from sartorch.io.formats import arrays, dimap, gdal, hdf5, netcdf, phoenix, picture, raster
from sartorch.io.formats.nitf import reader as nitf
from sartorch.io.formats.recognition import PICTURES, envi_pixels, format_of
from sartorch.io.formats.sentinel1.product import open_product
from sartorch.io.formats.unsupported import stranger
from sartorch.io.geo.georeference import locator, place
from sartorch.io.source import BandChoice, Source

_IN_MEMORY = {"npy": arrays.open_npy, "mat": arrays.open_mat, "phoenix": phoenix.open_phoenix}
_HELD_OPEN = {
    "NITF": nitf.open_nitf,
    "SAFE": open_product,
    "DIMAP": dimap.open_dimap,
    "netCDF": netcdf.open_netcdf,
    "HDF5": hdf5.open_hdf5,
}
_KNOWN = "raw MSTAR, PNG, JPEG, BMP, TIFF, NITF, ENVI, .dim, NetCDF, HDF5, VRT, .npy, .mat or a Sentinel-1 product"


def open_source(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """The file's own reader. What must be closed goes into ``opened``."""
    if isinstance(band, str):
        band = int(band) if band.isdecimal() else band
    elif band is not None:
        band = check_int("band", band, 0)  # 0 gets the readers' own message
    path = dimap.header_beside(path) or path
    kind = format_of(path)
    if kind is None:
        unknown = f"is not {_KNOWN}. Copy it again, or convert it to one of those."
        raise InputError(f"it {stranger(path) or unknown}")
    if kind in _IN_MEMORY:
        return _IN_MEMORY[kind](path, band)
    if kind in _HELD_OPEN:
        return _HELD_OPEN[kind](path, band, opened)
    if kind in PICTURES and (source := picture.open_picture(path, band)):
        return _with_world_file(source, path, kind)
    if kind == "ENVI" and band is None and (header := dimap.header_beside(path.absolute().parent)):
        return _snap_band(header, envi_pixels(path), opened)
    return raster.open_raster(path, band, kind, opened)


def _with_world_file(source: Source, path: Path, driver: str) -> Source:
    """GDAL reads what lies beside a picture. It is asked only if something does, as chips come by the thousand."""
    ending = path.suffix or ".x"
    endings = [f".{ending[1]}{ending[-1]}w", f"{ending}w", ".wld", f"{ending}.aux.xml"]
    if not any(path.with_suffix(case(each)).is_file() for each in endings for case in (str.lower, str.upper)):
        return source
    with gdal.open_dataset(path, driver) as dataset:
        return place(source, locator(dataset, source.notes))


def _snap_band(header: Path, pixels: Path, opened: ExitStack) -> Source:
    """One band's file, through its product's header, which has its unit and its georeference."""
    try:
        return dimap.open_dimap(header, pixels.stem, opened)
    except InputError:  # the header does not offer it as an image, or its other bands are gone
        return raster.open_raster(pixels, None, "ENVI", opened)
