"""Frames of targets: a ``GeoDataFrame`` in WGS 84, or a plain ``DataFrame`` where no row lies on the map.

pandas and geopandas are imported on first use, so that scenes with no georeference need no GIS library.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sartorch.io.geo.earth import WGS84, from_directions, to_directions

if TYPE_CHECKING:
    from pandas import DataFrame as DataFrame
else:
    DataFrame = Any  # so that annotations elsewhere can name it without importing pandas


def frame_of(columns: Mapping[str, Any], dtypes: Mapping[str, str] | None = None) -> DataFrame:
    """Build a plain frame. A column that ``dtypes`` does not name holds Python objects.

    pandas infers nothing here: its string type refuses file names that are not UTF-8.
    """
    import pandas as pd

    dtypes = dtypes or {}
    return pd.DataFrame({name: pd.Series(values, dtype=dtypes.get(name, object)) for name, values in columns.items()})


def with_shapes(frame: DataFrame, shapes: Any, crs: Any = WGS84) -> DataFrame:
    """Return a plain frame as a ``GeoDataFrame``, given a shapely geometry or None for each row."""
    import geopandas

    name = "geometry"
    while name in frame:  # a table may have a text column of that name
        name += "_"
    geometry = geopandas.GeoSeries(shapes, index=frame.index if len(frame.columns) else None, crs=crs)
    return geopandas.GeoDataFrame(frame.assign(**{name: geometry}), geometry=name)


def as_geodataframe(frame: DataFrame, lon: Any = math.nan, lat: Any = math.nan) -> DataFrame:
    """Return a ``GeoDataFrame`` if geopandas is installed. A row with no shape gets a point at ``lon`` and ``lat``."""
    try:
        import geopandas  # noqa: F401
        import shapely
    except ImportError:
        return frame
    shapes = shapes_of(frame)
    places = np.column_stack([np.broadcast_to(np.asarray(each, float), len(frame)) for each in (lon, lat)])
    needs_point = shapely.is_missing(shapes) & np.isfinite(places).all(1)
    shapes[needs_point] = shapely.points(places[needs_point])
    return with_shapes(without_shapes(frame), shapes)


def shapes_of(frame: DataFrame) -> np.ndarray:
    """Return each row's shapely geometry, or None."""
    return np.array(frame.geometry, object) if has_shapes(frame) else np.full(len(frame), None)


def has_shapes(frame: DataFrame) -> bool:
    """Tell a ``GeoDataFrame`` from a plain frame, without importing geopandas."""
    return getattr(frame, "active_geometry_name", None) in frame.columns


def without_shapes(frame: DataFrame) -> DataFrame:
    """Return the attribute columns as a plain frame."""
    return frame.drop(columns=frame.active_geometry_name) if has_shapes(frame) else frame


def concatenated(frames: Sequence[DataFrame]) -> DataFrame:
    """Join one or more frames row after row, with a new index. The result has shapes if any of them has."""
    import pandas as pd

    joined = pd.concat(map(without_shapes, frames), ignore_index=True)
    if not any(map(has_shapes, frames)):
        return joined
    return with_shapes(joined, np.concatenate([shapes_of(frame) for frame in frames]))


def cells_of(frame: DataFrame) -> dict[str, list[Any]]:
    """Return each attribute column as Python values, with None for an empty cell."""
    frame = without_shapes(frame)
    return dict(zip(map(str, frame.columns), frame.to_numpy(object, na_value=None).T.tolist(), strict=True))


def rows_of(frame: DataFrame) -> list[dict[str, Any]]:
    """Return each row's attributes as a dict, with None for an empty cell."""
    cells = cells_of(frame)
    return [{name: column[row] for name, column in cells.items()} for row in range(len(frame))]


def centres_of(shapes: Any) -> np.ndarray:
    """Return the centroids ``[K, 2]`` of shapes in degrees, also of those that the antimeridian cuts."""
    import shapely

    centroids = shapely.centroid(shapes)
    centres = np.column_stack([shapely.get_x(centroids), shapely.get_y(centroids)])
    west, _, east, _ = shapely.bounds(shapes).reshape(-1, 4).T
    for cut in np.flatnonzero(east - west >= 180):
        centres[cut] = from_directions(to_directions(*shapely.get_coordinates(shapes[cut]).T).mean(0))
    return centres


def convex_polygon(corners: Sequence[Sequence[float]]) -> Any:
    """Build a polygon from longitudes and latitudes as RFC 7946 asks: anticlockwise, and cut at the antimeridian."""
    import shapely

    first_lon, _ = corners[0]
    ring = [(lon - 360 * round((lon - first_lon) / 360), lat) for lon, lat in corners]
    if not shapely.LinearRing(ring).is_ccw:
        ring.reverse()
    if max(abs(lon) for lon, _ in ring) <= 180:
        return shapely.Polygon(ring)
    shifts = 0, math.copysign(360, ring[0][0])
    copies = [shapely.Polygon([(lon - shift, lat) for lon, lat in ring]) for shift in shifts]
    pieces = [piece for piece in shapely.clip_by_rect(copies, -180, -90, 180, 90) if piece.area > 0]
    return shapely.orient_polygons(pieces[0] if len(pieces) == 1 else shapely.MultiPolygon(pieces))
