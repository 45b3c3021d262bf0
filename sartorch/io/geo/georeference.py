"""Georeferences: where a raster's pixels lie on the Earth. Pixels count from the image's top left corner."""

from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sartorch.core.checks import RESOLUTIONS
from sartorch.io.geo.earth import WGS84, from_directions, metres_between, to_directions, wrapped
from sartorch.io.source import Locator, Source
from sartorch.io.text import read_text

_LARGEST_DEGREE_PIXEL = 0.01  # a kilometre; a world file with larger pixels is not taken to be in degrees


class Grid(NamedTuple):
    """Values on a coarse grid over an image, interpolated bilinearly between its nodes and extrapolated beyond."""

    x: np.ndarray  #: ``[columns]``, rising; at least two
    y: np.ndarray  #: ``[rows]``, likewise
    values: np.ndarray  #: ``[rows, columns]``, or ``[rows, columns, D]``

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Interpolate the values at ``P`` points."""
        column, across = _intervals(self.x, x)
        row, down = _intervals(self.y, y)
        if self.values.ndim == 3:
            across, down = across[:, None], down[:, None]
        upper = _between(self.values[row, column], self.values[row, column + 1], across)
        lower = _between(self.values[row + 1, column], self.values[row + 1, column + 1], across)
        return _between(upper, lower, down)

    def over(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Interpolate scalar values at all of ``[len(y), len(x)]``, in their own type."""
        column, across = _intervals(self.x, x)
        row, down = _intervals(self.y, y)
        result = np.empty((len(y), len(x)), self.values.dtype)
        starts = np.flatnonzero(np.diff(row, prepend=-1))  # of each run of rows between the same nodes
        for start, stop in pairwise([*starts, len(y)]):
            nodes = self.values[row[start] : row[start] + 2]
            above, below = _between(nodes[:, column], nodes[:, column + 1], across).astype(result.dtype)
            np.multiply(down[start:stop, None].astype(result.dtype), below - above, out=result[start:stop])
            result[start:stop] += above
        return result


def as_grid(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> Grid | None:
    """Arrange ``P`` points in any order as a grid, or return None if they do not fill one."""
    xs, column = np.unique(x, return_inverse=True)
    ys, row = np.unique(y, return_inverse=True)
    nodes = len(xs) * len(ys)
    if min(len(xs), len(ys)) < 2 or nodes != len(np.unique(row * len(xs) + column)):
        return None
    arranged = np.empty((len(ys), len(xs), *values.shape[1:]))
    arranged[row, column] = values
    return Grid(xs, ys, arranged)


def _intervals(nodes: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the node before each place, and the share of the way to the next node at which it lies."""
    before = np.clip(np.searchsorted(nodes, places) - 1, 0, len(nodes) - 2)
    return before, (places - nodes[before]) / (nodes[before + 1] - nodes[before])


def _between(start: np.ndarray, end: np.ndarray, share: np.ndarray) -> np.ndarray:
    return start + share * (end - start)


def place(source: Source, locate: Locator | None) -> Source:
    """Give a source this georeference and the resolution that follows from it, if that is plausible."""
    if locate is not None:
        height, width = source.shape
        across, down = ground_steps(locate, np.array([width / 2]), np.array([height / 2]))
        spacing = float(np.hypot(*down)[0]), float(np.hypot(*across)[0])  # from row to row, and column to column
        if all(RESOLUTIONS[0] <= metres < np.inf for metres in spacing):
            source.locate = locate
            source.metadata.setdefault("resolution", spacing)
    return source


def locator(dataset: Any, notes: list[str]) -> Locator | None:
    """Return the map from pixels to WGS 84 by a rasterio dataset's transform, GCPs or RPCs; None if it has none."""
    if (crs := map_crs(dataset, notes)) is not None:
        return through_transform(dataset.transform, crs)
    points, crs = dataset.gcps
    if points and _is_on_earth(crs):
        x, y, east, north = np.array([(point.col, point.row, point.x, point.y) for point in points]).T
        if locate := through_points(x, y, east, north, crs):
            return locate
    return through_rpcs(dataset.rpcs) if dataset.rpcs else None


def map_crs(dataset: Any, notes: list[str]) -> Any:
    """Return the CRS of a dataset's transform, or None if it is unusable. A world file's may be in a .prj."""
    from rasterio.crs import CRS

    transform = dataset.transform
    if transform.is_identity or transform.is_degenerate:
        return None
    if dataset.crs:
        return dataset.crs if _is_on_earth(dataset.crs) else None
    beside = [Path(file).with_suffix(ending) for file in dataset.files[:1] for ending in (".prj", ".PRJ")]
    for file in filter(Path.is_file, beside):
        crs = CRS.from_wkt(read_text(file))
        return crs if _is_on_earth(crs) else None
    left, bottom, right, top = np.abs(dataset.bounds)
    if max(dataset.res) < _LARGEST_DEGREE_PIXEL and max(left, right) <= 360 and max(bottom, top) <= 90:
        notes.append("its transform has no CRS, and is read as degrees of WGS 84. If it is not, add a .prj file.")
        return CRS.from_string(WGS84)
    notes.append("its transform has no CRS, so it is not located. Add a .prj file of the same name.")
    return None


def through_transform(transform: Any, crs: Any) -> Locator:
    """Locate pixels by an affine transform into ``crs``."""
    return lambda x, y: _to_wgs84(crs, *apply_affine(transform, x, y))


def through_grid(grid: Grid) -> Locator:
    """Locate pixels by a grid of ``earth.to_directions``."""
    return lambda x, y: from_directions(grid.at(x, y))


def through_points(x: np.ndarray, y: np.ndarray, east: np.ndarray, north: np.ndarray, crs: Any) -> Locator | None:
    """Locate pixels by ground control points (GCPs). Return None if they are placeholders, or in a line."""
    if not (_span_a_plane(x, y) and _span_a_plane(east, north)):
        return None
    many = len(x) > 400  # one spline through more takes too long: its cost grows with their cube
    if many and (grid := as_grid(x, y, to_directions(*_to_wgs84(crs, east, north)))):
        return through_grid(grid)
    from rasterio.crs import CRS
    from scipy.interpolate import RBFInterpolator

    crosses_antimeridian = CRS.from_user_input(crs).is_geographic and np.ptp(east) > 180
    on_map = np.stack([east % 360 if crosses_antimeridian else east, north], 1)
    in_image, distinct = np.unique(np.stack([x, y], 1), axis=0, return_index=True)
    # A thin-plate spline passes through the points; GDAL's polynomial misses them by many pixels.
    # Where many lie in no grid, each place gets a spline through its nearest.
    spline = RBFInterpolator(in_image, on_map[distinct], neighbors=24 if many else None)
    return lambda x, y: _to_wgs84(crs, *spline(np.stack([x, y], 1)).T) if len(x) else (x, y)


def through_rpcs(rpcs: Any) -> Locator:
    """Locate pixels by rational polynomial coefficients (RPCs), at sea level or as near to it as they hold."""
    from rasterio.transform import RPCTransformer

    height = float(np.clip(0, rpcs.height_off - rpcs.height_scale, rpcs.height_off + rpcs.height_scale))

    def locate(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(x) == 0:
            return x, y
        with RPCTransformer(rpcs, RPC_PIXEL_ERROR_THRESHOLD=1e-3) as model:
            lon, lat = model.xy(y, x, zs=np.full(len(x), height), offset="ul")
        return wrapped(np.asarray(lon)), np.asarray(lat)

    return locate


def apply_affine(transform: Any, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Apply an affine transform to arrays of points."""
    return transform.a * x + transform.b * y + transform.c, transform.d * x + transform.e * y + transform.f


def reprojected(source: Any, target: Any, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reproject points ``[P]`` from one CRS to another."""
    import rasterio.warp

    if len(east) == 0 or source == target:
        return east, north
    new_east, new_north = rasterio.warp.transform(source, target, east, north)
    return np.array(new_east), np.array(new_north)


def ground_steps(locate: Locator, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the metres east and north ``[2, P]`` of a step of one pixel along x, and of one along y."""
    here = locate(x, y)
    return metres_between(here, locate(x + 1, y)), metres_between(here, locate(x, y + 1))


def to_pixels(
    locate: Locator, shape: tuple[int, ...], lon: np.ndarray, lat: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Invert ``locate`` by Newton's method. A place beyond the image gets a pixel beyond it, but only roughly."""
    size = np.array(shape[::-1])
    pixels = np.tile(size / 2, (len(lon), 1))
    for _ in range(5):
        pixels = pixels.clip(0, size)  # a georeference need not hold beyond its image
        slopes = np.stack(ground_steps(locate, *pixels.T)).T
        gaps = metres_between(locate(*pixels.T), (lon, lat)).T
        pixels = pixels + np.linalg.solve(slopes, gaps[..., None])[..., 0]
    return pixels[:, 0], pixels[:, 1]


def _to_wgs84(crs: Any, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lon, lat = reprojected(crs, WGS84, east, north)
    return wrapped(lon), lat


def _is_on_earth(crs: Any) -> bool:
    return crs is not None and (crs.is_geographic or crs.is_projected)


def _span_a_plane(x: np.ndarray, y: np.ndarray) -> bool:
    points = np.stack([x, y], 1)
    return bool(np.isfinite(points).all()) and np.linalg.matrix_rank(points - points.mean(0)) == 2
