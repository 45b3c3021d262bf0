"""Images that are already in memory: a NumPy array, a tensor, or an xarray ``DataArray`` with its georeference.

A ``DataArray`` is known by its attributes, so neither xarray nor rioxarray is imported.
"""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sartorch.errors import InputError
from sartorch.io.bands import Band, source_of
from sartorch.io.formats.arrays import from_array
from sartorch.io.geo.earth import WGS84, to_directions
from sartorch.io.geo.georeference import Grid, place, reprojected, through_grid, through_transform
from sartorch.io.source import BandChoice, Locator, Source, reading
from sartorch.io.values import cf_packing

_DEGREES = [("lon", "lat"), ("longitude", "latitude")]
_COORDINATES = [("x", "y"), ("xc", "yc"), *_DEGREES]  # rioxarray gives a rotated raster `xc` and `yc`
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")  # attributes until xarray has decoded them
_NODES = 65  # along each side, at which two-dimensional coordinates are sampled


def is_array(given: Any) -> bool:
    """Tell an image in memory from a path, a list of paths or a table."""
    return getattr(given, "ndim", 0) >= 2 and not hasattr(given, "columns")


class ArrayImage:
    """An image in memory, which opens as a scene's file does and serves as a ``MaskImage`` does.

    Attributes:
        path: Stands for a file's name in messages and results.
        shape: Height and width.
        locate: From its pixels to longitude and latitude, if it has a georeference.
        crs: That of its ``transform``, if its georeference is affine.
    """

    def __init__(self, given: Any, name: str) -> None:
        self.path = Path(name)
        self.locate: Locator | None = None
        self.crs: Any = None
        self.transform: Any = None
        self._notes: list[str] = []
        self._is_labelled = hasattr(given, "dims")
        with reading(self.path):
            if self._is_labelled:
                image_axes = next(((y, x) for x, y in _COORDINATES if {x, y} <= set(given.dims)), ())
                self._array: Any = given.transpose(..., *image_axes)
                self._georeference()
            else:
                self._array = as_numpy(given)
            self._first = self.open(self.path, None, ExitStack())
        self.shape = self._first.shape

    def open(self, path: Path, band: BandChoice, opened: ExitStack) -> Source:
        """Open one band, as ``open_source`` opens a file's."""
        if isinstance(band, str) and band.isdecimal():
            band = int(band)
        if not self._is_labelled:
            return from_array("array", self._array, band)
        bands = [_band(self._array, index) for index in np.ndindex(self._array.shape[:-2])]
        source = place(source_of("DataArray", bands, band), self.locate)
        source.notes += self._notes
        return source

    def marks(self, rows: slice, columns: slice) -> np.ndarray:
        """Return where a window's values are above zero."""
        return self._first.pixels(rows, columns) > 0

    def _georeference(self) -> None:
        """Set ``locate`` from the coordinates, which unlike a stored transform stay right when the array is cut."""
        coords = self._array.coords
        stated = _stated_crs(self._array)
        pairs = [pair for pair in _COORDINATES if all(name in coords and coords[name].ndim for name in pair)]
        usable = [pair for pair in pairs if stated is not None or pair in _DEGREES]
        if not usable:
            if pairs:
                self._notes.append("its coordinates have no CRS, so it is not located. Set one with rio.write_crs.")
            return
        from rasterio import CRS, Affine

        east, north = (coords[name] for name in usable[0])
        crs = CRS.from_user_input(WGS84 if usable[0] in _DEGREES else stated)
        if east.ndim == 2:
            axes = self._array.dims[-2:]
            self.locate = _through_nodes(east.transpose(*axes), north.transpose(*axes), crs)
        else:
            (left, width), (top, height) = _edge_and_step(east), _edge_and_step(north)
            self.crs, self.transform = crs, Affine(width, 0, left, 0, height, top)
            self.locate = through_transform(self.transform, crs)


def as_numpy(given: Any) -> np.ndarray:
    """Convert a tensor or an array, with NaN for masked values. One on the CPU is not copied."""
    if isinstance(given, torch.Tensor):
        return (given.float() if given.dtype == torch.bfloat16 else given).numpy(force=True)
    if np.ma.is_masked(given):
        return np.where(given.mask, np.float32("nan"), given.data)
    return np.asarray(given)


def _stated_crs(array: Any) -> Any:
    """Return the CRS of a CF grid mapping, as rioxarray and odc-geo attach it, or else the attribute ``crs``."""
    mappings = [coordinate.attrs for coordinate in array.coords.values()]
    texts = [mapping[key] for mapping in mappings for key in ("crs_wkt", "spatial_ref") if key in mapping]
    return texts[0] if texts else array.attrs.get("crs")


def _edge_and_step(coordinate: Any) -> tuple[float, float]:
    """Return the outer edge and the spacing of the pixels whose centres lie at these coordinates."""
    centres = np.asarray(coordinate, float)
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    if not np.abs(centres - even).max() < abs(step) / 2:
        raise InputError(f"its coordinate {coordinate.name} is not evenly spaced. Resample it to a regular grid.")
    return float(centres[0] - step / 2), float(step)


def _through_nodes(east: Any, north: Any, crs: Any) -> Locator:
    """Locate pixels by interpolating a sample of two-dimensional coordinates."""
    rows, columns = (np.unique(np.linspace(0, side - 1, _NODES).astype(int)) for side in east.shape)
    nodes = (np.asarray(each[rows, columns], float).ravel() for each in (east, north))
    directions = to_directions(*reprojected(crs, WGS84, *nodes)).reshape(len(rows), len(columns), 3)
    return through_grid(Grid(columns + 0.5, rows + 0.5, directions))


def _band(array: Any, index: tuple[int, ...]) -> Band:
    """Describe the plane at this index of the leading axes. Its coordinates give it a name and a time."""
    plane = array[index]
    labels = [coordinate.values[()] for coordinate in plane.coords.values() if coordinate.ndim == 0]
    times = [label for label in labels if isinstance(label, np.datetime64) and not np.isnat(label)]
    names = [plane[dim].item() for dim in array.dims[:-2] if dim in plane.coords and plane[dim].dtype.kind in "OU"]
    long_name = array.attrs.get("long_name")  # rioxarray keeps the bands' descriptions there
    if isinstance(long_name, tuple | list) and array.shape[:-2] == (len(long_name),):
        names = names or [long_name[index[0]]]
    elif not names and (times or array.size == plane.size):
        names = [long_name if isinstance(long_name, str) else array.name or ""]
    attributes = {key: array.attrs[key] for key in _PACKING if key in array.attrs}
    if array.attrs.get("nodata") is not None:
        attributes.setdefault("_FillValue", array.attrs["nodata"])
    packing = cf_packing(attributes, array.dtype)

    def read(rows: slice, columns: slice) -> np.ndarray:
        return packing.unpack(np.asarray(plane[rows, columns]))  # a lazy array loads only this window

    time = f"{np.datetime_as_string(times[0], 's')}Z" if times else ""
    return Band(" ".join(map(str, names)), plane.shape, read, str(array.attrs.get("units", "")), time)
