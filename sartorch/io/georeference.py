"""Where on the Earth a raster's pixels lie, and how far apart."""

import math
from typing import Any

import numpy as np

from sartorch.io.source import Locator

_WGS84 = "EPSG:4326"
_METRES_A_DEGREE = 111_195  # along a great circle, on a sphere of the Earth's mean radius, 6371 km


def locator(dataset: Any) -> Locator | None:
    """From pixel positions (0, 0 at the top left corner) to WGS 84. None if the rasterio ``dataset`` does not say.

    The dataset's transform is used where it has one, and otherwise its control points.
    """
    import rasterio.warp

    if dataset.crs is not None and not dataset.transform.is_identity:
        crs = dataset.crs
        to_map = _through_transform(dataset.transform) if _is_on_earth(crs) else None
    else:
        points, crs = dataset.gcps
        to_map = _through_points(points, crs) if _is_on_earth(crs) else None
    if to_map is None:
        return None

    def locate(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(x) == 0:
            return x, y
        east, north = to_map(x, y)
        lon, lat = rasterio.warp.transform(crs, _WGS84, np.ravel(east), np.ravel(north))
        return _wrapped(np.array(lon)), np.array(lat)

    return locate


def pixel_spacing(locate: Locator, shape: tuple[int, int]) -> tuple[float, float]:
    """Metres from one row to the next, and from one column to the next, at the image's centre."""
    height, width = shape
    # The centre, the pixel below it, and the pixel to its right.
    x = width / 2 + np.array([0.0, 0.0, 1.0])
    y = height / 2 + np.array([0.0, 1.0, 0.0])
    lon, lat = locate(x, y)
    east = _wrapped(lon[1:] - lon[0]) * math.cos(math.radians(lat[0]))
    north = lat[1:] - lat[0]
    down, across = _METRES_A_DEGREE * np.hypot(east, north)
    return float(down), float(across)


def _is_on_earth(crs: Any) -> bool:
    return crs is not None and (crs.is_geographic or crs.is_projected)


def _through_transform(transform: Any) -> Locator:
    """From pixel positions to the map coordinates of an affine transform."""
    import rasterio.transform

    return lambda x, y: rasterio.transform.xy(transform, y, x, offset="ul")


def _through_points(points: list[Any], crs: Any) -> Locator | None:
    """From pixel positions to the map coordinates of control points. None if they are placeholders, or in a line."""
    import rasterio.control
    import rasterio.transform

    in_image = [(point.row, point.col) for point in points]
    on_map = [(point.x, point.y) for point in points]
    if not (_span_a_plane(in_image) and _span_a_plane(on_map)):
        return None
    crosses_antimeridian = crs.is_geographic and np.ptp([point.x for point in points]) > 180
    if crosses_antimeridian:
        points = [rasterio.control.GroundControlPoint(p.row, p.col, p.x % 360, p.y, p.z) for p in points]

    def to_map(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A thin-plate spline passes through the points; GDAL's polynomial misses them by many pixels.
        with rasterio.Env(), rasterio.transform.GCPTransformer(points, tps=True) as spline:
            return spline.xy(y, x, offset="ul")

    return to_map


def _span_a_plane(points: list[tuple[float, float]]) -> bool:
    homogeneous = [[*point, 1] for point in points]
    return np.linalg.matrix_rank(homogeneous) == 3


def _wrapped(longitude: np.ndarray) -> np.ndarray:
    """The same angle in degrees, from -180 up to 180."""
    return (longitude + 180) % 360 - 180
