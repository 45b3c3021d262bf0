"""Reading rasters with GDAL, through rasterio, so that no file can send it to another host."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.bands import Band, polarisation_in, source_of
from sartorch.io.geo.georeference import locator, place
from sartorch.io.source import BandChoice, Source, first_bytes, to_grey
from sartorch.io.times import time_in
from sartorch.io.values import Packing, cf_packing

_OPTIONS = {
    "GDAL_CACHEMAX": 128 << 20,  # bytes; GDAL would otherwise keep blocks up to 5% of the machine's memory
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",  # its network file systems open no other name
}
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def environment(**options: Any) -> Any:
    """Return the context in which GDAL opens and reads files."""
    import rasterio

    return rasterio.Env(**_OPTIONS | options)


def _reading(dataset: Any) -> Any:
    """Return the context in which a dataset is read. A TIFF that is stored row by row needs little of the cache."""
    by_rows = dataset.driver == "GTiff" and dataset.count == 1 and dataset.block_shapes[0][0] <= 16
    return environment(GDAL_CACHEMAX=32 << 20) if by_rows else environment()


def open_dataset(name: Path | str, driver: str, **options: Any) -> Any:
    """Open a file, or one of GDAL's own names for a dataset, with the given driver alone."""
    import rasterio
    from rasterio._err import CPLE_BaseError

    if isinstance(name, Path):
        require_plain_sidecars(name)
        name = name.absolute()
    with warnings.catch_warnings(), environment(**options):
        warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
        dataset = rasterio.open(name, driver=driver)
        with suppress(CPLE_BaseError):  # GDAL tries an XML of the same name as a vendor's metadata, and fails only once
            _ = dataset.colorinterp
        return dataset


def require_plain_sidecars(path: Path) -> None:
    """Refuse a mask or an overview beside a file if it is no TIFF, since it could then name a web service."""
    for ending in (".msk", ".ovr", ".MSK", ".OVR"):  # GDAL opens these with any driver
        sidecar = path.with_name(path.name + ending)
        if sidecar.is_file() and not first_bytes(sidecar, 4).startswith(TIFF_SIGNATURES):
            raise InputError(f"{sidecar.name} beside it is not a TIFF. Delete that file.")


def _window(dataset: Any, rows: slice, columns: slice) -> tuple[tuple[int, ...], ...]:
    return rows.indices(dataset.height)[:2], columns.indices(dataset.width)[:2]


def read_stored(dataset: Any, indexes: int | list[int], rows: slice, columns: slice, **options: Any) -> np.ndarray:
    """Read a window of one band or of several, exactly as it is stored."""
    with _reading(dataset):
        return dataset.read(indexes, window=_window(dataset, rows, columns), **options)


def read_valid(dataset: Any, indexes: list[int], rows: slice, columns: slice) -> np.ndarray | None:
    """Return where any of these bands has data in a window, or None if all pixels have."""
    from rasterio.enums import MaskFlags

    if MaskFlags.all_valid in dataset.mask_flag_enums[indexes[0] - 1]:
        return None
    with _reading(dataset):
        return dataset.read_masks(indexes, window=_window(dataset, rows, columns)).any(0)


def bands_of(dataset: Any, packings: Sequence[Packing] = ()) -> list[Band]:
    """Return a dataset's bands, but for an alpha band. ``packings`` are what another file or header says of each."""
    indexes = [index for index, role in zip(dataset.indexes, dataset.colorinterp, strict=True) if role.name != "alpha"]
    units = dataset.units
    bands = []
    for index, stated in zip(indexes, packings or [Packing()] * len(indexes), strict=True):
        tags = dataset.tags(index)
        read = partial(_read, dataset, index, cache(partial(_packing, dataset, index, stated)))
        name = tags.get("NITF_ISUBCAT") or dataset.descriptions[index - 1] or tags.get("POLARIMETRIC_INTERP", "")
        bands.append(Band(name.strip(), dataset.shape, read, units[index - 1] or tags.get("units", "")))
    return bands


def _packing(dataset: Any, index: int, stated: Packing, dtype: np.dtype) -> Packing:
    """Return how a band is packed, from what is ``stated``, GDAL's scale and offset, and CF's attributes.

    GDAL knows only one fill value. Outside NetCDF, CF's attributes may date from before the values were unpacked.
    """
    is_netcdf = dataset.driver == "netCDF"
    tagged = cf_packing(dataset.tags(index), dtype) if is_netcdf or dtype.kind in "iu" else Packing()
    own = Packing(dataset.scales[index - 1], dataset.offsets[index - 1])
    gain, offset, *_ = next(filter(Packing.is_scaled, (stated, own, tagged)), own)
    return Packing(gain, offset, stated.fills + tagged.fills, (tagged if is_netcdf else own).valid, stated.is_log10)


def _read(dataset: Any, index: int, packing: Callable[[np.dtype], Packing], rows: slice, columns: slice) -> np.ndarray:
    from rasterio.enums import MaskFlags

    values = read_stored(dataset, index, rows, columns)
    by_value = dataset.mask_flag_enums[index - 1] == [MaskFlags.nodata]
    if by_value and values.dtype.kind in "iu":  # spares GDAL a second reading
        valid = values != dataset.nodatavals[index - 1]
    else:
        valid = read_valid(dataset, [index], rows, columns)
    if by_value and values.dtype.kind == "c":  # GDAL looks at the real part alone
        valid |= (values.imag != 0) & (values.imag != values.real)
    return packing(values.dtype).unpack(values, valid)


def source_of_dataset(dataset: Any, band: BandChoice, bands: list[Band] | None = None) -> Source:
    """Return a dataset's band as a ``Source``; by default colours are joined. ``bands`` replace the dataset's own."""
    bands = bands or bands_of(dataset)
    if not bands:
        raise InputError("it has no bands. Copy it again.")
    roles = [role.name for role in dataset.colorinterp]
    colour_notes: list[str] = []
    if roles[0] == "palette":
        bands = [bands[0]._replace(read=_as_grey(dataset, colour_notes, palette_of(dataset))), *bands[1:]]
    if band is None and roles[:3] == ["red", "green", "blue"] and not any(polarisation_in(each.name) for each in bands):
        source = source_of(dataset.driver, [bands[0]._replace(name="", read=_as_grey(dataset, colour_notes))], None)
        source.bands = len(bands)
    else:
        source = source_of(dataset.driver, bands, band)
    if start := time_in(dataset.tags().get("ACQUISITION_START_TIME", "")):  # as GDAL's SAR drivers call it
        source.metadata.setdefault("time", start)
    colour_notes += source.notes
    source.notes = colour_notes  # the same list, as reading may add to it
    return place(source, locator(dataset, source.notes))


def palette_of(dataset: Any) -> np.ndarray:
    """Return the red, green and blue of each value in a dataset's first band, as ``[values, 3]``."""
    return np.array([rgba[:3] for _, rgba in sorted(dataset.colormap(1).items())], np.uint8)


def _as_grey(dataset: Any, notes: list[str], palette: np.ndarray | None = None) -> Callable[[slice, slice], np.ndarray]:
    """Return a reader of the grey of the first three bands or, with a ``palette``, of the first one's colours."""
    indexes = [1, 2, 3] if palette is None else [1]
    packing = Packing(dataset.scales[0], dataset.offsets[0]) if palette is None else Packing()

    def read(rows: slice, columns: slice) -> np.ndarray:
        stored = read_stored(dataset, indexes, rows, columns)
        colour = np.moveaxis(stored, 0, -1) if palette is None else palette[stored[0]]
        return packing.unpack(to_grey(colour, notes), read_valid(dataset, indexes, rows, columns))

    return read
