"""The canvas on which land and what is built on it are drawn."""

import numpy as np
from PIL import Image, ImageDraw

from sartorch.data.simulate.maritime.grids import Array, Frame, Mask, Range


class Ground:
    """Where land is, and how bright.

    Attributes:
        level_db: Ordinary land's power over the sea. All other decibels here are over this.
        berths: Where ships can moor: a frame along a quay with the water across, and the length of quay from there.
        glints: The ``x, y`` and decibels of point scatterers that are strong enough to have sidelobes.
    """

    def __init__(self, is_land: Mask, backscatter_db: Array, level_db: float) -> None:
        self.size = len(is_land)
        self.level_db = level_db
        self.berths: list[tuple[Frame, float]] = []
        self.glints: list[tuple[float, float, float]] = []
        # Copied, because Pillow would share the arrays' memory and refuse to draw on it.
        self._land = Image.fromarray(is_land.astype(np.uint8)).copy()
        self._backscatter = Image.fromarray(backscatter_db.astype(np.float32)).copy()
        self._land_pen = ImageDraw.Draw(self._land)
        self._backscatter_pen = ImageDraw.Draw(self._backscatter)

    def is_land(self) -> Mask:
        return np.asarray(self._land) > 0

    def backscatter_db(self) -> Array:
        return np.asarray(self._backscatter)

    def paint(self, frame: Frame, along: Range, across: Range, decibels: float) -> None:
        """Set a rectangle's brightness, which shows only where there is land."""
        self._backscatter_pen.polygon(frame.rectangle(along, across), fill=decibels)

    def ring(self, x: float, y: float, radius: float, inner_db: float, rim_db: float) -> None:
        """Paint a disc with a rim."""
        self._backscatter_pen.ellipse((x - radius, y - radius, x + radius, y + radius), fill=inner_db, outline=rim_db)

    def reclaim(self, frame: Frame, along: Range, across: Range) -> None:
        """Make a rectangle land."""
        self._land_pen.polygon(frame.rectangle(along, across), fill=1)

    def dredge(self, frame: Frame, along: Range, across: Range) -> None:
        """Make a rectangle water."""
        self._land_pen.polygon(frame.rectangle(along, across), fill=0)

    def build(self, frame: Frame, along: Range, across: Range, decibels: float) -> None:
        """Make a rectangle land of this brightness."""
        self.reclaim(frame, along, across)
        self.paint(frame, along, across, decibels)
