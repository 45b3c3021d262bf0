"""HDF5 through h5py. Its largest arrays are the bands, as ``s_i`` and ``s_q`` are in ICEYE's products."""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.band import Band
from sartorch.io.bands import source_of
from sartorch.io.formats.format import Format, starts_with
from sartorch.io.formats.netcdf import open_netcdf
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.georeference import place, through_points, through_rpcs
from sartorch.io.packing import cf_packing
from sartorch.io.source import BandChoice, Locator, Source, to_complex

_MOST_CHANNELS = 8  # a longer third axis counts chips, or dates if it is much shorter than the others
_NETCDF_MARKS = ("_Netcdf4Dimid", "_Netcdf4Coordinates", "DIMENSION_LIST")  # attributes of its variables
_ICEYE_CORNERS = ("coord_first_near", "coord_first_far", "coord_last_near", "coord_last_far", "coord_center")


def open_hdf5(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """NetCDF-4 is HDF5 too, and goes to its own reader, which knows where its pixels lie."""
    import h5py

    file = opened.enter_context(h5py.File(path, "r", locking=False))
    arrays: list[Any] = []
    file.visititems(lambda _, item: arrays.append(item) if isinstance(item, h5py.Dataset) else None)
    if any(mark in array.attrs for array in arrays if array.ndim > 1 for mark in _NETCDF_MARKS):
        return open_netcdf(path, band, opened)
    images = [array for array in arrays if _image_shape(array)]
    if not images:
        raise InputError("it holds no array of numbers with rows and columns. Give a file that has an image.")
    shape = max(map(_image_shape, images), key=math.prod)
    bands = [each for array in images if _image_shape(array) == shape for each in _bands(array)]
    return place(source_of("HDF5", bands, band), _iceye_locator(file))


def _image_shape(array: Any) -> tuple[int, ...]:
    """The rows and columns of ``[H, W]``, ``[H, W, C]`` or ``[C, H, W]``; empty for any other array."""
    is_pair = len(array.dtype.names or ()) == 2  # a complex number as a record
    if not (is_pair or array.dtype.kind in "iufc") or array.ndim not in (2, 3):
        return ()
    sides = list(array.shape)
    if array.ndim == 3 and sides.pop(_channel_axis(array)) > max(_MOST_CHANNELS, min(sides) // 4):
        return ()
    return tuple(sides) if min(sides) > 1 else ()


def _channel_axis(array: Any) -> int:
    return 2 if array.shape[2] <= _MOST_CHANNELS or array.shape[2] < array.shape[0] // 4 else 0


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
    """By the group of RPCs or else by the corners, each of which is column and row from 1, latitude and longitude."""
    if "RPC/LINE_NUM_COEFF" in file:
        from rasterio.rpc import RPC

        return through_rpcs(
            RPC.from_gdal({name: " ".join(map(str, np.ravel(item))) for name, item in file["RPC"].items()})
        )
    corners = [np.ravel(file[name]) for name in _ICEYE_CORNERS if name in file]
    if not corners:
        return None
    from rasterio.crs import CRS

    column, row, lat, lon = np.array(corners, np.float64).T
    return through_points(column - 0.5, row - 0.5, lon, lat, CRS.from_string(WGS84))


HDF5 = Format("HDF5", starts_with(b"\x89HDF"), open_hdf5, (".h5", ".hdf5", ".he5"), is_container=True)
