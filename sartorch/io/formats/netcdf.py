"""NetCDF through GDAL, which knows the CF conventions, and other HDF5 through h5py. The largest images are bands."""

import math
import re
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.bands import Band, is_auxiliary, is_smooth, polarisation_in, source_of
from sartorch.io.formats import gdal
from sartorch.io.geo.earth import WGS84, to_directions
from sartorch.io.geo.georeference import Grid, locator, place, through_grid, through_points, through_rpcs
from sartorch.io.source import BandChoice, Format, Locator, Source, starts_with, to_complex
from sartorch.io.times import format_time, parse_time
from sartorch.io.values import cf_packing

_TIME_UNITS = re.compile(r"(?P<step>\w+)\s+since\s+(?P<epoch>.+)")
_SECONDS = {
    **dict.fromkeys(["day", "d"], 86_400.0),
    **dict.fromkeys(["hour", "hr", "h"], 3600.0),
    **dict.fromkeys(["minute", "min"], 60.0),
    **dict.fromkeys(["second", "sec", "s"], 1.0),
    **{"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9},
}
_NODES = 64  # along each side, of the grid that stands for arrays of every pixel's longitude and latitude

_NARROWEST = 16  # pixels; a narrower array is a list of vectors, such as an orbit
_MAX_CHANNELS = 8  # a longer third axis counts chips, or dates if it is much shorter than the others
_NETCDF_MARKS = ("_Netcdf4Dimid", "_Netcdf4Coordinates", "DIMENSION_LIST")  # attributes of its variables
_ICEYE_CORNERS = ("coord_first_near", "coord_first_far", "coord_last_near", "coord_last_far", "coord_center")


def open_netcdf(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Open a NetCDF file, whose bands are the variables of its image's size."""
    with gdal.open_dataset(path, "netCDF") as whole:
        listed = whole.tags(ns="SUBDATASETS")
        variables = [name.rpartition('":')[2] for key, name in listed.items() if key.endswith("_NAME")]
        variables = variables or [whole.tags(1)["NETCDF_VARNAME"] for _ in whole.indexes[:1]]
    if not variables:
        raise InputError("it holds no variable with rows and columns. Give a file that has an image.")
    datasets = {variable: opened.enter_context(_open_variable(path, variable)) for variable in variables}
    bands = {
        variable: [
            each._replace(name=f"{variable}[{number}]" if dataset.count > 1 else variable, time=_time(dataset, number))
            for number, each in enumerate(gdal.bands_of(dataset), 1)
        ]
        for variable, dataset in datasets.items()
    }
    images = _images_among(bands)
    source = source_of("NetCDF", [each for variable in images for each in bands[variable]], band)
    own = datasets.get(source.band_name.partition("[")[0], datasets[images[0]])
    return place(source, locator(own, source.notes) or _through_coordinates(path, own, opened))


def _images_among(arrays: dict[str, list[Band]]) -> list[str]:
    """Name the arrays that are bands, given those of each: the largest radar image and the arrays that go with it.

    A product's tables may have more cells than an image that was cut from it. They are smooth, or named as tables are.
    """
    firsts = {name: bands[0] for name, bands in arrays.items()}
    by_size = sorted(firsts.values(), key=lambda band: math.prod(band.shape), reverse=True)
    outside = [band for band in by_size if "metadata" not in band.name.lower().split("/")]
    unmarked = [band for band in outside if min(band.shape) >= _NARROWEST and not is_auxiliary(Path(band.name).name)]
    image = next((band for band in unmarked if len(firsts) == 1 or not is_smooth(band)), None)
    shape = (image or (unmarked or by_size)[0]).shape

    def goes_with_image(band: Band) -> bool:
        return band is image or bool(polarisation_in(band.name)) or is_auxiliary(band.name) or not is_smooth(band)

    return [name for name, band in firsts.items() if band.shape == shape and (not image or goes_with_image(band))]


def _open_variable(path: Path, variable: str) -> Any:
    """Open one variable, and read it as stored if it has no coordinates. GDAL would turn it upside down."""
    name = f'NETCDF:"{path.absolute()}":{variable}'
    dataset = gdal.open_dataset(name, "netCDF")
    if not dataset.transform.is_identity or "NC_GLOBAL#GDAL" in dataset.tags():
        return dataset
    dataset.close()
    return gdal.open_dataset(name, "netCDF", GDAL_NETCDF_BOTTOMUP="NO")


def _time(dataset: Any, index: int) -> str:
    """Return a band's time, from an axis in CF's units such as ``days since 2023-12-31``; empty if there is none."""
    about = dataset.tags()
    for key, value in dataset.tags(index).items():
        units = _TIME_UNITS.fullmatch(about.get(f"{key.removeprefix('NETCDF_DIM_')}#units", "").strip())
        if key.startswith("NETCDF_DIM_") and units:
            with suppress(InputError, KeyError, OverflowError, ValueError):
                seconds = float(value) * _SECONDS[units["step"].lower().removesuffix("s") or "s"]
                return format_time(round(parse_time(units["epoch"]) + seconds, 3))
    return ""


def _through_coordinates(path: Path, dataset: Any, opened: ExitStack) -> Locator | None:
    """Return a locator from the variables of each pixel's longitude and latitude, as in radar geometry."""
    names = dataset.tags(ns="GEOLOCATION")
    if not {"X_DATASET", "Y_DATASET"} <= set(names) or min(dataset.shape) < 2:
        return None
    variables = [names[key].rpartition('":')[2] for key in ("X_DATASET", "Y_DATASET")]
    lon, lat = (gdal.bands_of(opened.enter_context(_open_variable(path, variable)))[0] for variable in variables)
    if not lon.shape == lat.shape == dataset.shape:
        return None
    rows, columns = (np.unique(np.linspace(0, length - 1, _NODES).astype(int)) for length in dataset.shape)

    def at_nodes(band: Band) -> np.ndarray:
        lines = [band.read(slice(row, row + 1), slice(0, dataset.width))[0, columns] for row in rows.tolist()]
        return np.array(lines, np.float64)

    return through_grid(Grid(columns + 0.5, rows + 0.5, to_directions(at_nodes(lon), at_nodes(lat))))


NETCDF = Format(
    "NetCDF", starts_with(b"CDF\x01", b"CDF\x02", b"CDF\x05"), open_netcdf, (".nc", ".nc4"), is_container=True
)


def open_hdf5(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Open an HDF5 file, whose bands are the arrays of its image's size, such as ICEYE's ``s_i`` and ``s_q``.

    NetCDF-4 is HDF5 too, and goes to its own reader, which knows where its pixels lie.
    """
    import h5py

    file = opened.enter_context(h5py.File(path, "r", locking=False))
    arrays: list[Any] = []
    file.visititems(lambda _, item: arrays.append(item) if isinstance(item, h5py.Dataset) else None)
    bands = {array.name: _bands(array) for array in arrays if _image_shape(array)}
    images = _images_among(bands) if bands else []
    if any(map(_is_variable, [file[name] for name in images] or arrays)):
        return open_netcdf(path, band, opened)
    if not images:
        raise InputError("it holds no array of numbers with rows and columns. Give a file that has an image.")
    return place(source_of("HDF5", [each for name in images for each in bands[name]], band), _iceye_locator(file))


def _is_variable(array: Any) -> bool:
    """Tell whether an array is an image of NetCDF's. GDAL reads no complex numbers that are records of 16-bit parts."""
    return array.ndim > 1 and not array.dtype.names and any(mark in array.attrs for mark in _NETCDF_MARKS)


def _image_shape(array: Any) -> tuple[int, ...]:
    """Return the rows and columns of ``[H, W]``, ``[H, W, C]`` or ``[C, H, W]``; empty for any other array."""
    is_pair = len(array.dtype.names or ()) == 2  # a complex number as a record
    if not (is_pair or array.dtype.kind in "iufc") or array.ndim not in (2, 3):
        return ()
    sides = list(array.shape)
    if array.ndim == 3 and sides.pop(_channel_axis(array)) > max(_MAX_CHANNELS, min(sides) // 4):
        return ()
    return tuple(sides) if min(sides) > 1 else ()


def _channel_axis(array: Any) -> int:
    return 2 if array.shape[2] <= _MAX_CHANNELS or array.shape[2] < array.shape[0] // 4 else 0


def _bands(array: Any) -> list[Band]:
    name = array.name.lstrip("/")
    height, width = _image_shape(array)
    unit = _text(array, "units") or _text(array, "unit")
    if array.ndim == 2:
        return [Band(name, (height, width), partial(_read, array, None), unit)]
    channels = range(array.shape[_channel_axis(array)])
    return [Band(f"{name}[{each + 1}]", (height, width), partial(_read, array, each), unit) for each in channels]


def _read(array: Any, channel: int | None, rows: slice, columns: slice) -> np.ndarray:
    index: list[Any] = [rows, columns]
    if channel is not None:
        index.insert(_channel_axis(array), channel)
    values = array[tuple(index)]
    if values.dtype.names:
        return to_complex(*(values[part] for part in values.dtype.names))
    if values.dtype.kind == "i" and _text(array, "_Unsigned").lower() == "true":
        values = values.view(values.dtype.str.replace("i", "u"))
    return cf_packing(array.attrs, values.dtype).unpack(values)


def _text(array: Any, attribute: str) -> str:
    value = next(iter(np.ravel(array.attrs.get(attribute, ""))), "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _iceye_locator(file: Any) -> Locator | None:
    """Return a locator from an ICEYE product's RPCs, or else from its corners.

    Each corner is a column and a row counted from 1, a latitude and a longitude.
    """
    if "RPC/LINE_NUM_COEFF" in file:
        from rasterio.rpc import RPC

        terms = {name: " ".join(map(str, np.ravel(item))) for name, item in file["RPC"].items()}
        return through_rpcs(RPC.from_gdal(terms))
    corners = [np.ravel(file[name]) for name in _ICEYE_CORNERS if name in file]
    if not corners:
        return None
    column, row, lat, lon = np.array(corners, np.float64).T
    return through_points(column - 0.5, row - 0.5, lon, lat, WGS84)


HDF5 = Format("HDF5", starts_with(b"\x89HDF"), open_hdf5, (".h5", ".hdf5", ".he5"), is_container=True)
