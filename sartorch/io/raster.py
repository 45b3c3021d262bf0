"""TIFF, GeoTIFF and NITF (SICD), read in windows through rasterio."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sartorch.errors import InputError
from sartorch.io.georeference import locator, pixel_spacing
from sartorch.io.source import Source, band_index, to_complex, to_grey

_CACHE_BYTES = 256 << 20  # GDAL would otherwise keep blocks up to 5% of the machine's memory
_SCALE_OF_UNIT = {"db": "db", "decibel": "db", "amplitude": "amplitude", "intensity": "power", "power": "power"}


class _Bands(NamedTuple):
    """The bands to read, and how they make one image."""

    indexes: list[int]  #: from 1, as GDAL counts
    combine: Callable[[np.ndarray], np.ndarray]  #: from ``[bands, H, W]`` to ``[H, W]``


def open_raster(path: Path, band: int | None, driver: str) -> Source:
    """Open with one named driver only, so that a file cannot point GDAL at other files or hosts."""
    import rasterio
    from rasterio.windows import Window

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
        dataset = rasterio.open(path.absolute(), driver=driver)
    notes: list[str] = []
    try:
        bands = _choose_bands(dataset, band, notes)
    except InputError:
        dataset.close()
        raise
    first = bands.indexes[0] - 1  # its gain, offset and unit stand for all that are read
    gain = dataset.scales[first]
    offset = dataset.offsets[first]
    unit = (dataset.units[first] or "").lower()
    has_mask = rasterio.enums.MaskFlags.all_valid not in dataset.mask_flag_enums[first]

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        window = Window.from_slices(rows, columns, dataset.height, dataset.width)
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
            values = bands.combine(dataset.read(bands.indexes, window=window))
            valid = dataset.read_masks(bands.indexes, window=window).any(0) if has_mask else None
        if gain != 1 or offset != 0:
            values = values * np.float32(gain) + np.float32(offset)
        if valid is None or valid.all():
            return values
        return np.where(valid, values, np.float32("nan"))

    locate = locator(dataset)
    return Source(
        format=driver,
        shape=dataset.shape,
        pixels=pixels,
        bands=dataset.count,
        scale=_SCALE_OF_UNIT.get(unit),
        metadata={"resolution": pixel_spacing(locate, dataset.shape)} if locate else {},
        notes=notes,
        locate=locate,
        close=dataset.close,
    )


def _choose_bands(dataset: Any, band: int | None, notes: list[str]) -> _Bands:
    """The band asked for. Without one, bands that belong together, or else the first."""
    roles = [role.name for role in dataset.colorinterp]
    names = [_band_name(dataset, index) for index in dataset.indexes]
    if band is None:
        if names in (["I", "Q"], ["REAL", "IMAG"]):
            return _Bands([1, 2], lambda parts: to_complex(*parts))
        if names == ["M", "P"]:  # magnitude and phase
            notes.append("its magnitude band is read as stored, without SICD's amplitude table.")
            return _Bands([1], _only_band)
        if roles[:3] == ["red", "green", "blue"]:
            return _Bands([1, 2, 3], lambda colours: to_grey(np.moveaxis(colours, 0, -1), notes))
    position = band_index(band, len(roles) - roles.count("alpha"), notes)
    index = position + 1
    if roles[position] == "palette":
        palette = _palette(dataset, index)
        return _Bands([index], lambda stack: to_grey(palette[_only_band(stack)], notes))
    return _Bands([index], _only_band)


def _band_name(dataset: Any, index: int) -> str:
    """What NITF's subcategory, or else the description, calls a band; in capitals."""
    name = dataset.tags(index).get("NITF_ISUBCAT") or dataset.descriptions[index - 1]
    return str(name).upper()


def _palette(dataset: Any, index: int) -> np.ndarray:
    """``[values, 3]``: the red, green and blue of each value in a band."""
    entries = sorted(dataset.colormap(index).items())
    return np.array([rgba[:3] for _, rgba in entries], np.uint8)


def _only_band(stack: np.ndarray) -> np.ndarray:
    return stack[0]
