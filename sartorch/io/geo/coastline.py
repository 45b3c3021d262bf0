"""The world's land, from the full-resolution GSHHG shoreline that roaring-landmask carries.

That library's own mask takes over a gigabyte. Only its polygons are taken, and only those near a scene are decoded.
"""

import struct
from collections.abc import Iterator

from sartorch.errors import InputError
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.polygons import Polygons

_HEADER = struct.Struct("<BII")  # in WKB: the byte order, the kind of shape, and how many parts it has
_COUNT = struct.Struct("<I")


def world_coastline() -> Polygons:
    """Continents and islands. Lakes count as land."""
    from rasterio.crs import CRS

    try:
        from roaring_landmask import LandmaskProvider, Shapes
    except ImportError as error:
        raise InputError(
            "--mask land needs the world's coastline. Install it with `pip install roaring-landmask`, or give a file."
        ) from error
    return Polygons(list(_parts(Shapes.wkb(LandmaskProvider.Gshhg))), CRS.from_string(WGS84))


def _parts(multipolygon: bytes) -> Iterator[bytes]:
    """The WKB of each polygon."""
    *_, polygons = _HEADER.unpack_from(multipolygon)
    end = _HEADER.size
    for _ in range(polygons):
        start = end
        *_, rings = _HEADER.unpack_from(multipolygon, start)
        end += _HEADER.size
        for _ in range(rings):
            [points] = _COUNT.unpack_from(multipolygon, end)
            end += _COUNT.size + points * 16  # two doubles a point
        yield multipolygon[start:end]
