"""The part of an open scene that a search looks at, and the area in which it found data there."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from sartorch.io.geo.earth import Area
from sartorch.io.scene import Polarisation, Scene
from sartorch.survey.bitmask import BitMask, any_of
from sartorch.survey.masks import AOI, Mask

_CONTEXT = 128  # pixels around an area of interest that are read too
_ALIGNMENT = 256  # a window starts at a multiple of it, so that a detector's blocks are those of the whole scene
_LATTICE = 2048  # pixels along the longer side at which it is noted whether there is data
_LEAST_CELL = 8  # pixels a side, in which it is noted what was left out


class Window:
    """Some rows and columns of an open image, as an image of their own.

    Attributes:
        has_data: Whether every ``step``-th pixel has data, as far as the window has been read.
    """

    _is_windowed = True

    def __init__(self, image: Polarisation, rows: range, columns: range) -> None:
        self.image = image
        self.sides = rows, columns
        self.shape = len(rows), len(columns)
        self.metadata = image.metadata
        self.scene_pixels = math.prod(image.shape)
        self.step = math.ceil(max(self.shape) / _LATTICE)
        self.has_data = np.zeros([math.ceil(side / self.step) for side in self.shape], bool)

    def __getitem__(self, window: tuple[slice, slice]) -> Tensor:
        return self.stored(window).float()

    def stored(self, window: tuple[slice, slice]) -> Tensor:
        """Read a window as ``Image.stored`` does, and note where it has data."""
        rows, columns = (side[part] for side, part in zip(self.sides, window, strict=True))
        pixels = self.image.stored((slice(rows.start, rows.stop), slice(columns.start, columns.stop)))
        top, left = (part.indices(length)[0] for part, length in zip(window, self.shape, strict=True))
        nodes = pixels.numpy()[-top % self.step :: self.step, -left % self.step :: self.step]
        row, column = math.ceil(top / self.step), math.ceil(left / self.step)
        self.has_data[row : row + nodes.shape[0], column : column + nodes.shape[1]] = nodes > 0
        return pixels


class ScenePart:
    """The window of a scene that holds the area of interest. It is the whole scene if there is none.

    Attributes:
        rows: The window's rows in the scene, as ``columns`` are its columns. They are empty if the area lies outside.
        images: The window of each polarisation.
        left_out: In the window's pixels: where no target is wanted.
        hidden: What the detector does not see, which is the same but for the context around the area.
    """

    def __init__(self, scene: Scene, aoi: AOI | None = None, masks: Sequence[Mask] = ()) -> None:
        self.scene = scene
        self.rows, self.columns = map(range, scene.shape)
        self._outside: BitMask | None = None
        far_outside = None
        if aoi is not None:
            inside = aoi.over(scene)
            self.rows, self.columns = map(_with_context, inside.extent(), scene.shape)
            if not self.rows:
                return
            inside = inside.part(self.rows, self.columns)
            self._outside = inside.inverted()
            far_outside = self._outside if aoi.is_raster else inside.roughly_widened(_CONTEXT).inverted()
        masked = any_of([mask.over(scene, self.rows, self.columns) for mask in masks])
        self.left_out = any_of([masked, self._outside])
        self.hidden = any_of([masked, far_outside])
        self.images = [Window(image, self.rows, self.columns) for image in scene.polarisations]

    @property
    def corner(self) -> tuple[int, int]:
        """The x and y in the scene of the window's top left corner."""
        return self.columns.start, self.rows.start

    def wants(self, centres: Tensor) -> Tensor:
        """Return which of these places ``[K, 2]`` in the window lie in the area of interest."""
        if self._outside is None:
            return torch.ones(len(centres), dtype=torch.bool, device="cpu")
        return torch.from_numpy(~self._outside.at(*centres.long().numpy().T))

    def area(self) -> Area | None:
        """Return where the finished search had data and was not masked, or None if the scene is not on the map."""
        locate = self.scene.locate
        if locate is None:
            return None
        import shapely.geometry
        from rasterio.features import shapes

        step = self.images[0].step
        corner = np.array(self.corner)
        size = np.array([len(self.columns), len(self.rows)])
        area = Area(*np.ravel(locate(*(corner + size / 2)[:, None])).tolist())
        searched = self._searched().view(np.uint8)
        polygons = [shapely.geometry.shape(polygon) for polygon, _ in shapes(searched, searched.view(bool))]
        in_cells = shapely.segmentize(shapely.MultiPolygon(polygons), max(searched.shape) / 16)
        area.shape = shapely.transform(
            in_cells, lambda cells: area.projected(*locate(*(corner + np.minimum(step * cells, size)).T))
        )
        return area

    def unsearched(self) -> list[list[int]]:
        """Return boxes in the scene's pixels that cover what the area and the masks leave out, in whole cells."""
        if self.left_out is None:
            return []
        height, width = self.scene.shape
        cell = max(_LEAST_CELL, math.ceil(max(height, width) / _LATTICE))
        y, x = (np.append(np.arange(0, side, cell), side) for side in (height, width))
        down, across = (
            np.minimum(y, height - 1)[:, None] - self.rows.start,
            np.minimum(x, width - 1) - self.columns.start,
        )
        is_beyond = (down < 0) | (down >= len(self.rows)) | (across < 0) | (across >= len(self.columns))
        at_corners = is_beyond | self.left_out.at(across, down)
        cells = np.asarray(sliding_window_view(at_corners, (2, 2)).any((2, 3)))
        return [np.array([x[left], y[top], x[right], y[bottom]]).tolist() for left, top, right, bottom in _runs(cells)]

    def _searched(self) -> np.ndarray:
        """Return the searched nodes of the lattice. Lone zeros in a dark sea are closed over."""
        has_data = np.any([image.has_data for image in self.images], 0)
        has_data = ~_widened(~_widened(has_data))
        if self.left_out is None:
            return has_data
        rows, columns = (np.arange(0, side, self.images[0].step) for side in self.images[0].shape)
        return has_data & ~self.left_out.at(columns, rows[:, None])


def _widened(marks: np.ndarray) -> np.ndarray:
    """Also mark the eight neighbours of each marked node."""
    padded = np.pad(marks, 1)
    rows = padded[:-2] | padded[1:-1] | padded[2:]
    return rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]


def _runs(cells: np.ndarray) -> Iterator[tuple[int, int, int, int]]:
    """Cover the marked cells with boxes: their runs along the rows, each as far down as it stays the same."""
    tops: dict[tuple[int, int], int] = {}
    for row, marks in enumerate(np.pad(cells, [(0, 1), (1, 1)])):
        runs = [(left, right) for left, right in np.flatnonzero(np.diff(marks)).reshape(-1, 2).tolist()]
        yield from ((left, tops[left, right], right, row) for left, right in sorted(tops.keys() - runs))
        tops = {run: tops.get(run, row) for run in runs}


def _with_context(side: range, length: int) -> range:
    if not side:
        return side
    return range(max(0, side.start - _CONTEXT) // _ALIGNMENT * _ALIGNMENT, min(length, side.stop + _CONTEXT))
