"""Reading a raster mask by its stored values, since colour tables and nodata tags are for display."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.io.formats import gdal, picture
from sartorch.io.formats.table import format_of
from sartorch.io.geo.georeference import locator, map_crs
from sartorch.io.image import Image
from sartorch.io.source import Locator, log_notes, reading

_LONGEST_SIDE = 8192  # of a window as it is returned; a longer one is thinned
_ROLES = {"P": "palette", "R": "red", "G": "green", "B": "blue", "A": "alpha"}  # Pillow's bands, as GDAL calls them


class MaskImage:
    """An open image that marks pixels. What must be closed goes into ``opened``.

    Attributes:
        shape: Height and width.
        locate: From its pixels to longitude and latitude, if it has a georeference.
        crs: The CRS of its ``transform``, if its georeference is of that kind.
        marks: Given a slice of rows and one of columns, returns where that window's values are above zero.
    """

    def __init__(self, path: Path, opened: ExitStack) -> None:
        self.path = path
        self.locate: Locator | None = None
        self.crs = None
        self.marks: Callable[[slice, slice], np.ndarray]
        with reading(path):
            kind = format_of(path)
            is_plain = kind and kind.name in picture.DRIVERS and not picture.has_sidecar(path)
            if is_plain and (plain := picture.with_pillow(path)):
                with plain:
                    self._take_picture(plain.convert("RGB") if plain.mode == "CMYK" else plain)
                return
            if kind and kind.dataset:
                self._take_dataset(opened.enter_context(kind.dataset(path)))
                return
        image = opened.enter_context(Image(path, scale="amplitude"))
        self.shape = image.shape
        self.locate = image.source.locate
        self.marks = lambda rows, columns: (image[rows, columns] > 0).numpy()

    def _take_picture(self, plain: Any) -> None:
        roles = [_ROLES.get(name, "gray") for name in plain.getbands()]
        paints = np.reshape(plain.getpalette(), (-1, 3)) if roles[0] == "palette" else None
        marked = _marked(np.moveaxis(np.atleast_3d(np.asarray(plain)), -1, 0), roles, paints)
        self.shape = marked.shape
        self.marks = lambda rows, columns: marked[rows, columns]

    def _take_dataset(self, dataset: Any) -> None:
        notes: list[str] = []
        self.shape = dataset.shape
        self.locate = locator(dataset, notes)
        self.crs = map_crs(dataset, [])
        self.transform = dataset.transform
        log_notes([(self.path, notes)])
        roles = [role.name for role in dataset.colorinterp]
        is_painted = roles[0] == "palette" and dataset.driver in picture.DRIVERS and self.locate is None
        paints = gdal.palette_of(dataset) if is_painted else None

        def marks(rows: slice, columns: slice) -> np.ndarray:
            shape = [min(_LONGEST_SIDE, side.stop - side.start) for side in (rows, columns)]
            with reading(self.path):
                values = gdal.read_stored(dataset, list(dataset.indexes), rows, columns, out_shape=(len(roles), *shape))
            return _marked(values, roles, paints)

        self.marks = marks


def _marked(values: np.ndarray, roles: list[str], paints: np.ndarray | None) -> np.ndarray:
    """Return where ``[bands, H, W]`` is above zero. ``paints`` is the palette of a picture without a georeference."""
    if paints is not None and _is_drawn_on_black(lit := paints.max(1) > 0):
        return lit[values[0]]
    marked = (values[:3].max(0) if roles[:3] == ["red", "green", "blue"] else values[0]) > 0
    return marked & (values[-1] > 0) if roles[-1] == "alpha" else marked


def _is_drawn_on_black(lit: np.ndarray) -> bool:
    """Return whether black is a palette's background. A painting program numbers its colours in any order."""
    in_use = np.trim_zeros(lit, "b")  # a table is often filled up with black
    return not in_use.all() or len(in_use) == 1
