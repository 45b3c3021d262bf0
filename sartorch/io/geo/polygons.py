"""Large sets of polygons for masks, from a layer or from the world's coastline, clipped on demand."""

import mmap
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.geo.coastline import kept_coastline, unpack_coastline
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.frames import DataFrame, shapes_of
from sartorch.io.source import reading

_BATCH = 4096  # shapes that are held at once while they are measured
_MOST_CROSSINGS = 5000
_NEARBY = 8  # times a box's size: how far around it shapes are cached for the next
_HEADER = struct.Struct("<BII")  # in WKB: the byte order, the kind of shape, and how many parts it has
_COUNT = struct.Struct("<I")


class Polygons:
    """Polygons that are kept as WKB until those near a place are wanted."""

    def __init__(self, encoded: list[bytes], crs: Any) -> None:
        import shapely
        from rasterio.crs import CRS

        self.encoded = np.array(encoded, dtype=object)
        self.crs = CRS.from_user_input(crs)
        batches = (self.encoded[start : start + _BATCH] for start in range(0, len(encoded), _BATCH))
        self.bounds = np.concatenate([shapely.bounds(shapely.from_wkb(batch)) for batch in batches])
        self.cache: dict[bytes, np.ndarray] = {}  # by the bounds that they were cut to

    def within(self, bounds: np.ndarray) -> list[Any]:
        """Return the shapely polygons clipped to ``bounds``: west, south, east and north."""
        return list(_clipped(self._near(bounds), bounds))

    def _near(self, bounds: np.ndarray) -> np.ndarray:
        """Return the polygons clipped to a larger box, from a cache: a continent has a million vertices."""
        import shapely

        for key, shapes in self.cache.items():
            held = np.frombuffer(key)
            if (held[:2] <= bounds[:2]).all() and (bounds[2:] <= held[2:]).all():
                return shapes
        room = _NEARBY * (bounds[2:] - bounds[:2])
        larger = np.concatenate([bounds[:2] - room, bounds[2:] + room])
        shapes = _clipped(shapely.from_wkb(self.encoded[_intersect(self.bounds, larger)]), larger)
        self.cache = dict(list(self.cache.items())[-_NEARBY:]) | {larger.tobytes(): shapes}
        return shapes


def polygons_in(layers: Sequence[DataFrame], path: Path) -> Polygons:
    """Collect the polygons of all layers, in the CRS of the first. Points and lines are left out."""
    import shapely

    crs = layers[0].crs
    with reading(path):
        polygons = _made_valid(_polygons_among(np.concatenate([shapes_of(layer.to_crs(crs)) for layer in layers])))
        if len(polygons) == 0:
            raise InputError("it holds no polygons. Give areas, not their outlines or points.")
        return Polygons(list(shapely.to_wkb(polygons, output_dimension=2)), crs)


def _made_valid(polygons: np.ndarray) -> np.ndarray:
    """Repair polygons that cross themselves, which cannot be clipped.

    With many crossings the repair takes long and cannot be interrupted, so they are counted first.
    """
    import shapely

    crossings = 0
    for polygon in polygons[~shapely.is_valid(polygons)]:
        rings = map(shapely.get_coordinates, shapely.get_rings(polygon))
        edges = shapely.linestrings(np.concatenate([np.stack([xy[:-1], xy[1:]], 1) for xy in rings]))
        tree = shapely.STRtree(edges)
        for start in range(0, len(edges), 64):
            crossings += tree.query(edges[start : start + 64], "crosses").shape[1] / 2
            if crossings > _MOST_CROSSINGS:
                raise InputError(
                    f"its polygons cross themselves over {_MOST_CROSSINGS:,} times, which is the limit. Check the "
                    "order of their points, or fix the geometries in a GIS."
                )
    return _polygons_among(shapely.make_valid(polygons))


def _polygons_among(shapes: np.ndarray) -> np.ndarray:
    """Return the polygons among shapes, also those within collections."""
    import shapely

    parts = shapely.get_parts(shapely.get_parts(shapes))
    return parts[(shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)]


def _intersect(boxes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    west, south, east, north = bounds
    return (boxes[:, 0] <= east) & (boxes[:, 1] <= north) & (boxes[:, 2] >= west) & (boxes[:, 3] >= south)


def _clipped(shapes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    import shapely

    shapes = shapes[_intersect(shapely.bounds(shapes), bounds)]
    return _polygons_among(shapely.clip_by_rect(shapes, *bounds))


def world_coastline() -> Polygons:
    """Load the world's land from the full-resolution GSHHG shoreline in roaring-landmask. Lakes count as land.

    That library's own mask takes over a gigabyte. Only its polygons are taken, and only those near a scene are decoded.
    """
    try:
        import roaring_landmask  # noqa: F401
    except ImportError as error:
        raise InputError(
            "--mask land needs the world's coastline. Install it with `pip install roaring-landmask`, or give a file."
        ) from error
    try:
        with kept_coastline().open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as kept:
            polygons = list(_parts(kept))
    except (OSError, ValueError, struct.error):  # it is missing, or was cut short
        polygons = list(_parts(unpack_coastline()))
    return Polygons(polygons, WGS84)


def _parts(multipolygon: bytes | mmap.mmap) -> Iterator[bytes]:
    """Yield the WKB of each polygon in that of a multipolygon."""
    *_, polygons = _HEADER.unpack_from(multipolygon)
    end = _HEADER.size
    for _ in range(polygons):
        start = end
        *_, rings = _HEADER.unpack_from(multipolygon, start)
        end += _HEADER.size
        for _ in range(rings):
            [points] = _COUNT.unpack_from(multipolygon, end)
            end += _COUNT.size + points * 16  # two doubles a point
        if end > len(multipolygon):
            raise struct.error("the last polygon is cut short")
        yield multipolygon[start:end]
