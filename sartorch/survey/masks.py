"""Where a search looks: the masks that it leaves out, and its area of interest (AOI)."""

import logging
import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from sartorch.errors import InputError
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.polygons import Polygons, polygons_in, world_coastline
from sartorch.io.geo.vectors import holds_vectors, read_vectors
from sartorch.io.mask_image import MaskImage
from sartorch.io.scene import Scene
from sartorch.survey.arrays import ArrayImage, is_array
from sartorch.survey.bitmask import BitMask, rasterise
from sartorch.survey.given import as_layer, as_path, is_geometry
from sartorch.survey.painting import PolygonMask, RasterMask

log = logging.getLogger(__name__)

LAND = "land"
_NUMBERS = re.compile(r"[-+\d.,;\s\[\]()eE]*\d[-+\d.,;\s\[\]()eE]*")


class Bounds(NamedTuple):
    """A box in degrees. West is more than east across the antimeridian."""

    west: float
    south: float
    east: float
    north: float


Region = Path | Bounds | PolygonMask | RasterMask  #: a file, a box, or shapes or an image that were given in memory


def checked_region(given: Any, name: str) -> Region:
    """Accept a path, a shapely geometry, a ``GeoDataFrame`` or an array as the argument of this ``name``."""
    if isinstance(given, str | os.PathLike):
        return as_path(given)
    if is_array(given):
        image = ArrayImage(given, f"`{name}`")
        return RasterMask(image, image.path)
    if not is_geometry(given):
        raise InputError(f"{name} must be a file, an array or shapes, and not a {type(given).__name__}.")
    return PolygonMask(polygons_in([as_layer(given, f"`{name}`")], Path(f"`{name}`")), Path(f"`{name}`"))


def checked_aoi(given: Any) -> Region:
    """Accept what ``checked_region`` does, or four numbers, which may be text with commas."""
    is_file = isinstance(given, os.PathLike) or (isinstance(given, str) and not _NUMBERS.fullmatch(given))
    if is_file or is_array(given) or is_geometry(given):
        return checked_region(given, "aoi")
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
    return Bounds(west, south, east, north)


def names_land(mask: Region) -> bool:
    """Tell whether a mask asks for the world's coastline. A file of that name comes first."""
    return isinstance(mask, Path) and str(mask) == LAND and not mask.is_file()


class Mask:
    """A region that is left out, widened by ``buffer`` metres. What must be closed goes into ``opened``."""

    def __init__(self, region: Region, buffer: float, opened: ExitStack) -> None:
        self.buffer = buffer
        self.is_land = names_land(region)
        self.content = PolygonMask(world_coastline(), Path(LAND)) if self.is_land else _opened(region, opened)

    def over(self, scene: Scene, rows: range | None = None, columns: range | None = None) -> BitMask:
        """Rasterise the mask on the scene's pixels, or on this window of them."""
        rows, columns = rows or range(scene.shape[0]), columns or range(scene.shape[1])
        if self.buffer > 0 and scene.resolution is None:
            raise InputError(
                f"--buffer is in metres, and {scene.name} does not give its pixels' size. Give --resolution."
            )
        row_metres, column_metres = scene.resolution or (1, 1)
        paint = self.content.painter(scene)
        bits = rasterise(
            lambda down, across: paint(_shifted(down, rows.start), _shifted(across, columns.start)),
            (len(rows), len(columns)),
            (self.buffer / row_metres, self.buffer / column_metres),
        )
        self._log_share(bits, scene.name if bits.shape == scene.shape else f"the area of interest in {scene.name}")
        return bits

    def _log_share(self, bits: BitMask, whole: str) -> None:
        path = self.content.path
        if bits.share == 1:
            log.warning("The mask %s leaves out all of %s. It should mark what is not searched.", path, whole)
        elif bits.share == 0 and not self.is_land:
            log.warning("The mask %s leaves out nothing of %s. Check that it covers the scene.", path, whole)
        elif not self.is_land:  # a mask of water, or of an area of interest, would hide just what is sought
            level = logging.WARNING if bits.share > 0.5 else logging.INFO
            advice = " If it marks what to search, give it to --aoi." if bits.share > 0.5 else ""
            message = "The mask %s leaves out %.3g%% of %s: what it marks is not searched.%s"
            log.log(level, message, path, 100 * bits.share, whole, advice)


class AOI:
    """The region that a search is limited to. What must be closed goes into ``opened``.

    Attributes:
        is_raster: A raster marks the pixels to look at, as the opposite of a mask. A shape only says where targets are
            wanted, and what lies around it is their clutter.
    """

    def __init__(self, region: Region, opened: ExitStack) -> None:
        self.content = _opened(region, opened)
        self.is_raster = isinstance(self.content, RasterMask)

    def over(self, scene: Scene) -> BitMask:
        """Mark the scene's pixels that lie in the region."""
        return rasterise(self.content.painter(scene), scene.shape)


def _opened(region: Region, opened: ExitStack) -> PolygonMask | RasterMask:
    if isinstance(region, Bounds):
        import shapely

        west, south, east, north = region
        box = shapely.box(west, south, east if east > west else east + 360, north)
        return PolygonMask(Polygons([box.wkb], WGS84), Path("--aoi"))
    if not isinstance(region, Path):
        return region
    if holds_vectors(region):
        return PolygonMask(polygons_in(list(read_vectors(region, attributes=False).values()), region), region)
    return RasterMask(MaskImage(region, opened), region)


def _shifted(side: range, by: int) -> range:
    return range(side.start + by, side.stop + by)
