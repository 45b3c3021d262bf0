"""TIFF, GeoTIFF and NITF (SICD), read in windows through rasterio."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.source import Source, band_index, to_grey

_CACHE_MB = 256  # GDAL would otherwise keep blocks up to 5% of the machine's memory


def open_raster(path: Path, band: int | None, driver: str) -> Source:
    """Open with one named driver only, so that a file cannot point GDAL at other files or hosts."""
    import rasterio
    from rasterio.windows import Window

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
        dataset = rasterio.open(path.absolute(), driver=driver)
    notes: list[str] = []
    try:
        indexes, combine = _choose_bands(dataset, band, notes)
    except InputError:
        dataset.close()
        raise
    first = indexes[0] - 1
    gain, offset = dataset.scales[first], dataset.offsets[first]
    marked = rasterio.enums.MaskFlags.all_valid not in dataset.mask_flag_enums[first]

    def pixels(rows: slice, columns: slice) -> np.ndarray:
        window = Window.from_slices(rows, columns, dataset.height, dataset.width)
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_MB << 20):
            values = combine(dataset.read(indexes, window=window))
            valid = dataset.read_masks(indexes, window=window).any(0) if marked else None
        if (gain, offset) != (1, 0):
            values = values * np.float32(gain) + np.float32(offset)
        return values if valid is None or valid.all() else np.where(valid, values, np.float32("nan"))

    unit = (dataset.units[first] or "").lower()
    scale = {"db": "db", "decibel": "db", "amplitude": "amplitude", "intensity": "power", "power": "power"}.get(unit)
    locate = _locator(dataset)
    metadata = {"resolution": _spacing(locate, dataset.shape)} if locate else {}
    return Source(driver, dataset.shape, pixels, dataset.count, scale, metadata, notes, locate, dataset.close)


def _choose_bands(dataset: Any, band: int | None, notes: list[str]) -> tuple[list[int], Callable[..., np.ndarray]]:
    """The bands to read, and how they make one image."""
    roles = [role.name for role in dataset.colorinterp]
    parts = [dataset.tags(i).get("NITF_ISUBCAT") or dataset.descriptions[i - 1] for i in dataset.indexes]
    parts = [str(part).upper() for part in parts]
    if band is None and parts in (["I", "Q"], ["REAL", "IMAG"]):
        return [1, 2], lambda v: v[0] + 1j * v[1].astype(np.float32)
    if band is None and parts == ["M", "P"]:
        notes.append("its magnitude band is read as stored, without SICD's amplitude table.")
        return [1], lambda v: v[0]
    if band is None and roles[:3] == ["red", "green", "blue"]:
        return [1, 2, 3], lambda v: to_grey(np.moveaxis(v, 0, 2), notes)
    index = band_index(band, len(roles) - roles.count("alpha"), notes) + 1
    if roles[index - 1] == "palette":
        table = np.array([colour[:3] for _, colour in sorted(dataset.colormap(index).items())], np.uint8)
        return [index], lambda v: to_grey(table[v[0]], notes)
    return [index], lambda v: v[0]


def _locator(dataset: Any) -> Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]] | None:
    """Pixel positions (0, 0 at the top left corner) to WGS 84, through the transform or the control points."""
    import rasterio.transform
    import rasterio.warp

    points, points_crs = dataset.gcps
    by_transform = dataset.crs is not None and not dataset.transform.is_identity
    crs, mapping = (dataset.crs, dataset.transform) if by_transform else (points_crs, points)
    if crs is None or not (crs.is_geographic or crs.is_projected):
        return None
    if not by_transform:
        if (
            min(
                np.linalg.matrix_rank([[p.row, p.col, 1] for p in points]),
                np.linalg.matrix_rank([[p.x, p.y, 1] for p in points]),
            )
            < 3
        ):
            return None  # placeholders, or points in a line
        if crs.is_geographic and np.ptp([p.x for p in points]) > 180:  # the scene crosses the antimeridian
            mapping = [type(p)(p.row, p.col, p.x % 360, p.y, p.z) for p in points]

    def locate(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(x) == 0:
            return x, y
        if by_transform:
            east, north = rasterio.transform.xy(mapping, y, x, offset="ul")
        else:  # a thin-plate spline passes through the points; GDAL's polynomial misses them by many pixels
            with rasterio.Env(), rasterio.transform.GCPTransformer(mapping, tps=True) as spline:
                east, north = spline.xy(y, x, offset="ul")
        lon, lat = rasterio.warp.transform(crs, "EPSG:4326", np.ravel(east), np.ravel(north))
        return (np.array(lon) + 180) % 360 - 180, np.array(lat)

    return locate


def _spacing(locate: Callable[..., tuple[np.ndarray, np.ndarray]], shape: tuple[int, int]) -> tuple[float, float]:
    """Metres from one row to the next, and from one column to the next, at the image's centre."""
    lon, lat = locate(shape[1] / 2 + np.array([0, 0, 1.0]), shape[0] / 2 + np.array([0, 1.0, 0]))
    east = ((lon[1:] - lon[0] + 180) % 360 - 180) * math.cos(math.radians(lat[0]))
    down, across = 111_195 * np.hypot(east, lat[1:] - lat[0])
    return float(down), float(across)
