"""Polygons as a mask. They are drawn in their own CRS, in which their edges are straight."""

from functools import partial
from pathlib import Path

import numpy as np

from sartorch.io.geo.polygons import Polygons
from sartorch.io.scene import Scene
from sartorch.io.source import Locator
from sartorch.survey.masks.bits import Painter
from sartorch.survey.masks.footprint import Footprint, into_crs, turns_of, union

_FINENESS = 3  # cells of the drawing to a pixel of the scene, along each side
_LARGEST_DRAWING = 6000  # cells a side


class PolygonMask:
    """All that lies within any of the polygons."""

    def __init__(self, polygons: Polygons, path: Path) -> None:
        self.polygons = polygons
        self.path = path

    def painter(self, scene: Scene) -> Painter:
        """For this scene's pixels."""
        return partial(self._paint, into_crs(scene, self.polygons.crs, self.path))

    def _paint(self, to_mask: Locator, rows: range, columns: range) -> np.ndarray | bool:
        footprint = Footprint(to_mask, rows, columns)
        return footprint.is_known() and union([self._draw(footprint, turn) for turn in turns_of(self.polygons.crs)])

    def _draw(self, footprint: Footprint, turn: float) -> np.ndarray | bool:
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
        drawing = rasterize(
            pieces, (height, width), transform=Affine(cell[0], 0, corner[0], 0, cell[1], corner[1]), dtype="uint8"
        )
        return footprint.look_up(drawing.view(bool), footprint.bounds[:2], cell)
