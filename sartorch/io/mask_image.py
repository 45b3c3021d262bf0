"""An image that marks pixels. It is read by its stored values: colour tables and nodata tags are for display."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.io.faults import reading
from sartorch.io.formats import gdal, picture, raster
from sartorch.io.formats.table import format_of
from sartorch.io.geo.georeference import locator, map_crs
from sartorch.io.image import Image

log = logging.getLogger(__name__)

_LONGEST_SIDE = 8192  # of a window as it is returned; a longer one is thinned


class MaskImage:
    """What must be closed goes into ``opened``.

    Attributes:
        shape: Height and width.
        locate: From its pixels to longitude and latitude, if it has a georeference.
        crs: That of its ``transform``, if its georeference is of that kind.
    """

    def __init__(self, path: Path, opened: ExitStack) -> None:
        self.path = path
        self.dataset: Any = None
        self.crs = None
        with reading(path):
            kind = format_of(path)
            if kind and kind.dataset:
                self.dataset = opened.enter_context(kind.dataset(path))
        if self.dataset is None:
            self.image = opened.enter_context(Image(path, scale="amplitude"))
            self.shape = self.image.shape
            self.locate = self.image.source.locate
            return
        notes: list[str] = []
        with reading(path):
            self.shape = self.dataset.shape
            self.locate = locator(self.dataset, notes)
            self.crs = map_crs(self.dataset, [])
            self.transform = self.dataset.transform
        for note in notes:
            log.warning("%s: %s", path, note)

    def marks(self, rows: slice, columns: slice) -> np.ndarray:
        """Booleans: where a window's values are above zero."""
        if self.dataset is None:
            return (self.image[rows, columns] > 0).numpy()
        roles = [role.name for role in self.dataset.colorinterp]
        shape = [min(_LONGEST_SIDE, side.stop - side.start) for side in (rows, columns)]
        with reading(self.path):
            values = gdal.read_stored(
                self.dataset, list(self.dataset.indexes), rows, columns, out_shape=(len(roles), *shape)
            )
        if roles[0] == "palette" and self._is_drawn_on_black():
            return self._lit_colours()[values[0]]
        marked = (values[:3].max(0) if roles[:3] == ["red", "green", "blue"] else values[0]) > 0
        return marked & (values[-1] > 0) if roles[-1] == "alpha" else marked

    def _is_drawn_on_black(self) -> bool:
        """A painting program numbers its colours in any order. Black is then what it left unmarked."""
        if self.dataset.driver not in picture.DRIVERS or self.locate is not None:
            return False
        in_use = np.trim_zeros(self._lit_colours(), "b")  # a table is often filled up with black
        return not in_use.all() or len(in_use) == 1

    def _lit_colours(self) -> np.ndarray:
        """Which entries of the colour table are not black."""
        return raster.palette_of(self.dataset).max(1) > 0
