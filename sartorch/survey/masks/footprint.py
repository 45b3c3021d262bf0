"""Where a block of a scene's pixels falls in a mask's own coordinates."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.georeference import reprojected
from sartorch.io.geo.grids import Grid
from sartorch.io.scene import Scene
from sartorch.io.source import Locator

_NODE_SPACING = 64  # pixels between those that are located exactly; the others are interpolated


class Footprint:
    """The places of a block's pixels.

    Attributes:
        bounds: Around them all: the least first and second coordinate, and then the greatest.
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
        """Whether the mask's coordinates reach this far."""
        return bool(np.isfinite(self.bounds).all())

    def step(self) -> np.ndarray:
        """``[2]``: the most that each coordinate changes from a pixel to a neighbour."""
        x, y = self.nodes
        slopes = [np.diff(self.places, axis=2) / np.diff(x), np.diff(self.places, axis=1) / np.diff(y)[:, None]]
        return np.max([np.abs(slope).max((1, 2)) for slope in slopes], 0)

    def look_up(self, marks: np.ndarray, corner: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """What each pixel's centre falls on among ``marks``, whose cells of this size start at this corner."""
        centres = [np.arange(side.start, side.stop) + 0.5 for side in (self.columns, self.rows)]
        bordered = np.pad(marks, 1)  # nothing beyond them is marked
        x, y = self.nodes
        indices = []
        for places, start, size, count in zip(self.places, corner, cell, marks.shape[::-1], strict=True):
            in_cells = Grid(x, y, ((places - start) / size + 1).astype(np.float32)).over(*centres)
            indices.append(in_cells.clip(0, count + 1).astype(np.int32))
        column, row = indices
        return bordered[row, column]


def into_crs(scene: Scene, crs: Any, mask: Path) -> Locator:
    """From the scene's pixels to a mask's CRS. Longitudes run on across the antimeridian, and may pass 180°."""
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


def turns_of(crs: Any) -> list[float]:
    """What may have to be added to a place's first coordinate to meet the same place in the mask."""
    return [0, 360, -360] if crs.is_geographic else [0]


def union(painted: list[np.ndarray | bool]) -> np.ndarray | bool:
    """The pixels that any of these marks."""
    if any(part is True for part in painted):
        return True
    arrays = [part for part in painted if isinstance(part, np.ndarray)]
    return np.logical_or.reduce(arrays) if arrays else False
