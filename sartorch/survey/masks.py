"""Where a search looks: its masks and its area of interest (AOI), projected onto a scene's pixels."""

import logging
import math
import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sartorch.errors import InputError
from sartorch.io.geo.earth import WGS84, metres_between
from sartorch.io.geo.georeference import Grid, apply_affine, ground_steps, reprojected, to_pixels
from sartorch.io.geo.polygons import Polygons, polygons_in, world_coastline
from sartorch.io.geo.vectors import holds_vectors, read_vectors
from sartorch.io.mask_image import MaskImage
from sartorch.io.scene import Scene
from sartorch.io.source import Locator
from sartorch.survey.arrays import ArrayImage, is_array
from sartorch.survey.bitmask import BitMask, Painter, rasterise
from sartorch.survey.given import as_layer, as_path, is_geometry

log = logging.getLogger(__name__)

LAND = "land"
_NUMBERS = re.compile(r"[-+\d.,;\s\[\]()eE]*\d[-+\d.,;\s\[\]()eE]*")
_FINENESS = 3  # cells of the drawing to a pixel of the scene, along each side
_LARGEST_DRAWING = 6000  # cells a side
_SAME_PLACE = 0.1  # pixels
_NODE_SPACING = 64  # pixels between those that are located exactly; the others are interpolated


class _Footprint:
    """Where a block of a scene's pixels falls in a mask's own coordinates.

    Attributes:
        bounds: The block's least first and second coordinate, and then the greatest.
    """

    def __init__(self, to_mask: Locator, rows: range, columns: range) -> None:
        self.rows = rows
        self.columns = columns
        self.nodes = [
            np.linspace(side.start, side.stop, math.ceil(len(side) / _NODE_SPACING) + 1) for side in (columns, rows)
        ]
        x, y = np.meshgrid(*self.nodes)
        self.places = np.reshape(to_mask(x.ravel(), y.ravel()), (2, *x.shape))
        self.bounds = np.concatenate([self.places.min((1, 2)), self.places.max((1, 2))])

    def is_known(self) -> bool:
        """Tell whether the mask's coordinates reach this far."""
        return bool(np.isfinite(self.bounds).all())

    def step(self) -> np.ndarray:
        """Return ``[2]``: the most that each coordinate changes from a pixel to a neighbour."""
        x, y = self.nodes
        slopes = [np.diff(self.places, axis=2) / np.diff(x), np.diff(self.places, axis=1) / np.diff(y)[:, None]]
        return np.max([np.abs(slope).max((1, 2)) for slope in slopes], 0)

    def look_up(self, bordered: np.ndarray, corner: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """Sample marks at each pixel's centre. Within a blank border, their cells of this size start at this corner."""
        centres = [np.arange(side.start, side.stop) + 0.5 for side in (self.columns, self.rows)]
        x, y = self.nodes
        indices = []
        for places, start, size, count in zip(self.places, corner, cell, bordered.shape[::-1], strict=True):
            in_cells = Grid(x, y, ((places - start) / size + 1).astype(np.float32)).over(*centres)
            indices.append(in_cells.clip(0, count - 1, out=in_cells).astype(np.int32))
        column, row = indices
        row *= bordered.shape[1]
        row += column
        return bordered.take(row)


class PolygonMask:
    """Polygons as a mask. They are drawn in their own CRS, in which their edges are straight."""

    def __init__(self, polygons: Polygons, path: Path) -> None:
        self.polygons = polygons
        self.path = path

    def painter(self, scene: Scene) -> Painter:
        """Return the function that marks a block of this scene's pixels."""
        return partial(self._paint, _into_crs(scene, self.polygons.crs, self.path))

    def _paint(self, to_mask: Locator, rows: range, columns: range) -> np.ndarray | bool:
        footprint = _Footprint(to_mask, rows, columns)
        return footprint.is_known() and _union([self._draw(footprint, turn) for turn in _turns_of(self.polygons.crs)])

    def _draw(self, footprint: _Footprint, turn: float) -> np.ndarray | bool:
        import shapely
        from rasterio.features import rasterize
        from rasterio.transform import Affine

        bounds = footprint.bounds + [turn, 0, turn, 0]
        pieces = self.polygons.within(bounds)
        if not pieces:
            return False
        if any(shapely.box(*bounds).equals(piece) for piece in pieces if shapely.get_num_coordinates(piece) == 5):
            return True
        corner, far_corner = bounds.reshape(2, 2)
        counts = np.ceil(_FINENESS * (far_corner - corner) / footprint.step()).clip(1, _LARGEST_DRAWING)
        cell = (far_corner - corner) / counts
        width, height = map(int, counts)
        left, top = corner - cell
        drawing = rasterize(
            pieces, (height + 2, width + 2), transform=Affine(cell[0], 0, left, 0, cell[1], top), dtype="uint8"
        )
        return footprint.look_up(drawing.view(bool), footprint.bounds[:2], cell)


class RasterMask:
    """An image as a mask: its pixels whose stored values are above zero.

    It is placed by its georeference if both it and the scene have one, and otherwise pixel for pixel.
    """

    def __init__(self, image: MaskImage | ArrayImage, path: Path) -> None:
        self.image = image
        self.path = path

    def painter(self, scene: Scene) -> Painter:
        """Return the function that marks a block of this scene's pixels."""
        image = self.image
        if image.locate is None or scene.locate is None:
            if image.shape != scene.shape:
                lacking = "that file" if image.locate is None else "the scene"
                raise InputError(
                    f"{self.path} has {_size(image.shape)} pixels and {scene.name} {_size(scene.shape)}, "
                    f"and {lacking} has no georeference. Resample it to the image's grid."
                )
            return self._paint_as_it_is
        if self._shares_grid(scene):
            return self._paint_as_it_is
        if image.crs is None:  # control points or RPCs locate it
            locate, locate_mask = scene.locate, image.locate
            return partial(self._paint, [lambda x, y: to_pixels(locate_mask, image.shape, *locate(x, y))])
        to_map = _into_crs(scene, image.crs, self.path)
        return partial(self._paint, [partial(self._from_map, to_map, turn) for turn in _turns_of(image.crs)])

    def _shares_grid(self, scene: Scene) -> bool:
        """Tell whether the mask was made from the scene's own pixels, as its corners and its centre show."""
        own = scene.polarisations[0].source.locate
        if own is None or self.image.locate is None or self.image.shape != scene.shape:
            return False
        height, width = scene.shape
        x = width * np.array([0, 1, 0, 1, 0.5])
        y = height * np.array([0, 0, 1, 1, 0.5])
        gaps = np.hypot(*metres_between(own(x, y), self.image.locate(x, y)))
        return bool((gaps < _SAME_PLACE * np.hypot(*ground_steps(own, x, y)[0])).all())

    def _paint_as_it_is(self, rows: range, columns: range) -> np.ndarray:
        painted = np.zeros((len(rows), len(columns)), bool)
        height, width = self.image.shape
        top, bottom = np.clip([rows.start, rows.stop], 0, height).tolist()
        left, right = np.clip([columns.start, columns.stop], 0, width).tolist()
        if top < bottom and left < right:
            within = slice(top - rows.start, bottom - rows.start), slice(left - columns.start, right - columns.start)
            painted[within] = self.image.marks(slice(top, bottom), slice(left, right))
        return painted

    def _from_map(self, to_map: Locator, turn: float, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        east, north = to_map(x, y)
        return apply_affine(~self.image.transform, east + turn, north)

    def _paint(self, ways: list[Locator], rows: range, columns: range) -> np.ndarray | bool:
        """Mark a block through each of the ``ways`` that lead from the scene's pixels to the mask's."""
        return _union([self._resample(_Footprint(way, rows, columns)) for way in ways])

    def _resample(self, footprint: _Footprint) -> np.ndarray | bool:
        if not footprint.is_known():
            return False
        least, most = footprint.bounds.reshape(2, 2)
        limits = self.image.shape[::-1]
        corner = np.clip(np.floor(least), 0, limits)
        far_corner = np.clip(np.ceil(most), 0, limits)
        if (corner >= far_corner).any():
            return False
        left, top, right, bottom = map(int, (*corner, *far_corner))
        marks = self.image.marks(slice(top, bottom), slice(left, right))
        if not marks.any():
            return False
        if marks.all() and (corner <= least).all() and (most <= far_corner).all():
            return True
        return footprint.look_up(np.pad(marks, 1), corner, (far_corner - corner) / marks.shape[::-1])


def _size(shape: tuple[int, int]) -> str:
    height, width = shape
    return f"{height} × {width}"


def _into_crs(scene: Scene, crs: Any, mask: Path) -> Locator:
    """Return the map from a scene's pixels to a mask's CRS. Longitudes run on past 180° across the antimeridian."""
    from rasterio._err import CPLE_BaseError
    from rasterio.errors import RasterioError

    locate = scene.locate
    if locate is None:
        raise InputError(
            f"{mask} lies on the map, and {scene.name} has no georeference. Give a mask image of its size."
        )
    height, width = scene.shape
    [middle], _ = locate(np.array([width / 2]), np.array([height / 2]))

    def to_mask(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            east, north = reprojected(WGS84, crs, *locate(x, y))
        except (RasterioError, CPLE_BaseError):  # too far from where that projection holds
            return np.full(len(x), np.nan), np.full(len(x), np.nan)
        return (east - 360 * np.round((east - middle) / 360) if crs.is_geographic else east), north

    return to_mask


def _turns_of(crs: Any) -> list[float]:
    """Return the offsets, whole turns of longitude, at which a place may lie in a mask of this CRS."""
    return [0, 360, -360] if crs.is_geographic else [0]


def _union(painted: list[np.ndarray | bool]) -> np.ndarray | bool:
    """Return the pixels that any of these blocks marks."""
    if any(part is True for part in painted):
        return True
    arrays = [part for part in painted if isinstance(part, np.ndarray)]
    return np.logical_or.reduce(arrays) if arrays else False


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
