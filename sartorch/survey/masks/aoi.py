"""The area of interest (AOI): all that a search looks at."""

import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from sartorch.errors import InputError
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.polygons import Polygons, read_polygons
from sartorch.io.geo.vectors import holds_vectors
from sartorch.io.scene import Scene
from sartorch.survey.masks.bits import BitMask, rasterise
from sartorch.survey.masks.polygons import PolygonMask
from sartorch.survey.masks.rasters import RasterMask

Bounds = tuple[float, float, float, float]  #: west, south, east and north, in degrees
_NUMBERS = re.compile(r"[-+\d.,;\s\[\]()eE]*\d[-+\d.,;\s\[\]()eE]*")


def checked_aoi(given: Any) -> Path | Bounds:
    """A file, or four numbers, which may be text with commas."""
    if isinstance(given, os.PathLike) or (isinstance(given, str) and not _NUMBERS.fullmatch(given)):
        return Path(given).expanduser()
    try:
        words: Sequence[Any] = re.findall(r"[^,;\s\[\]()]+", given) if isinstance(given, str) else given
        west, south, east, north = map(float, words)
    except (TypeError, ValueError):
        raise InputError(f"--aoi must be a file, or four numbers W,S,E,N in degrees; got {given!r}.") from None
    if not (-90 <= south < north <= 90 and max(abs(west), abs(east)) <= 360 and west != east):
        raise InputError(
            f"--aoi {west:g},{south:g},{east:g},{north:g} is no area. Give west, south, east and north in degrees, "
            "longitude first. West is more than east only across the antimeridian."
        )
    return west, south, east, north


class AOI:
    """Polygons, a raster or bounds. What must be closed goes into ``opened``.

    Attributes:
        is_raster: A raster marks the pixels to look at, as the opposite of a mask. A shape only says where targets are
            wanted, and what lies around it is their clutter.
    """

    def __init__(self, given: Path | Bounds, opened: ExitStack) -> None:
        self.content: PolygonMask | RasterMask
        if not isinstance(given, Path):
            self.content = PolygonMask(_box(given), Path("--aoi"))
        elif holds_vectors(given):
            self.content = PolygonMask(read_polygons(given), given)
        else:
            self.content = RasterMask(given, opened)
        self.is_raster = isinstance(self.content, RasterMask)

    def over(self, scene: Scene) -> BitMask:
        """The scene's pixels that lie in it."""
        return rasterise(self.content.painter(scene), scene.shape)


def _box(bounds: Bounds) -> Polygons:
    import shapely
    from rasterio.crs import CRS

    west, south, east, north = bounds
    box = shapely.box(west, south, east if east > west else east + 360, north)
    return Polygons([box.wkb], CRS.from_string(WGS84))
