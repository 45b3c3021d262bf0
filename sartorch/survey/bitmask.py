"""A mask over one scene, stored at one bit a pixel."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from sartorch.core.runtime.progress import track

#: Which pixels of these rows and columns are masked, or one answer for them all. They may lie beyond the scene.
Painter = Callable[[range, range], np.ndarray | bool]

_BLOCK = 1024  # pixels a side that are painted at once
_LONGEST_RADIUS = 64  # bits; for a wider buffer a bit stands for several pixels, which widens it by 4% more at most
_COARSEST = _BLOCK // 8  # pixels a bit
_WIDEST_MARGIN = 8 * _BLOCK  # pixels beyond the scene's edge, from which a buffer can reach into it


class BitMask:
    """A mask that two slices index, to give booleans that are true where a pixel is marked."""

    _is_windowed = True  # a detector reads it piece by piece

    def __init__(self, bits: np.ndarray, shape: tuple[int, int], margin: int, cell: int) -> None:
        self.bits = bits
        self.shape = shape
        self.margin = margin
        self.cell = cell  # pixels a side that a bit stands for

    @cached_property
    def share(self) -> float:
        """The share of the scene that is marked."""
        top, bottom, left, right = self._edges(*(slice(0, side) for side in self.shape))
        columns = np.zeros(8 * self.bits.shape[1], bool)
        columns[left:right] = True
        strips = np.array_split(self.bits[top:bottom], 1 + self.bits.size // (1 << 18))
        marked = sum(int(np.bitwise_count(strip & np.packbits(columns)).sum(dtype=np.uint32)) for strip in strips)
        return marked / ((bottom - top) * (right - left))

    def __getitem__(self, window: tuple[slice, slice]) -> Tensor:
        rows, columns = (slice(*side.indices(length)[:2]) for side, length in zip(window, self.shape, strict=True))
        top, bottom, left, right = self._edges(rows, columns)
        pixels = _unpacked(self.bits, slice(top, bottom), slice(left, right))
        if self.cell > 1:
            pixels = pixels.repeat(self.cell, 1).repeat(self.cell, 0)
            pixels = pixels[rows.start % self.cell :, columns.start % self.cell :]
        return torch.from_numpy(pixels[: rows.stop - rows.start, : columns.stop - columns.start])

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return whether the pixels in these columns and rows are marked. One beyond the edge counts as the edge's."""
        height, width = self.shape
        row = (self.margin + y.clip(0, height - 1)) // self.cell
        column = (self.margin + x.clip(0, width - 1)) // self.cell
        return (self.bits[row, column // 8] & (128 >> column % 8).astype(np.uint8)) > 0

    def inverted(self) -> "BitMask":
        """Return the mask of what this one does not mark."""
        return BitMask(~self.bits, self.shape, self.margin, self.cell)

    def extent(self) -> tuple[range, range]:
        """Return the rows and the columns in which anything is marked. The mask must have no buffer."""
        rows = np.flatnonzero(self.bits.max(1))
        columns = np.flatnonzero(np.unpackbits(np.bitwise_or.reduce(self.bits, 0)))
        return (range(rows[0], rows[-1] + 1), range(columns[0], columns[-1] + 1)) if len(rows) else (range(0), range(0))

    def part(self, rows: range, columns: range) -> "BitMask":
        """Cut out a window, whose columns start at a multiple of 8. The mask must have no buffer."""
        bits = self.bits[rows.start : rows.stop, columns.start // 8 : math.ceil(columns.stop / 8)]
        return BitMask(bits.copy(), (len(rows), len(columns)), 0, 1)

    def roughly_widened(self, pixels: int, cell: int = 64) -> "BitMask":
        """Widen a mask with no buffer by at least so many pixels, in whole cells, which takes next to no time."""
        by_rows = np.maximum.reduceat(self.bits, np.arange(0, len(self.bits), cell))
        cells = np.maximum.reduceat(by_rows, np.arange(0, by_rows.shape[1], cell // 8), 1)
        reach = math.ceil(pixels / cell)
        widened = sliding_window_view(np.pad(cells, reach), (2 * reach + 1,) * 2).any((2, 3))
        return BitMask(np.packbits(widened, axis=1), self.shape, 0, cell)

    def _edges(self, rows: slice, columns: slice) -> tuple[int, int, int, int]:
        """Return the top, bottom, left and right of the bits that hold these pixels."""
        top, left = ((self.margin + side.start) // self.cell for side in (rows, columns))
        bottom, right = (math.ceil((self.margin + side.stop) / self.cell) for side in (rows, columns))
        return top, bottom, left, right


def any_of(masks: Sequence[BitMask | None]) -> BitMask | None:
    """Return the union of masks of one shape, or None if all are None."""
    present = [mask for mask in masks if mask is not None]
    if len(present) < 2:
        return next(iter(present), None)

    def paint(rows: range, columns: range) -> np.ndarray:
        window = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
        return np.logical_or.reduce([mask[window].numpy() for mask in present])

    return rasterise(paint, present[0].shape)


def rasterise(paint: Painter, shape: tuple[int, int], radii: tuple[float, float] = (0, 0)) -> BitMask:
    """Build the mask of what ``paint`` marks, dilated by ``radii``: so many rows, and so many columns."""
    radius = max(radii)
    cell = min(_COARSEST, 2 ** math.ceil(math.log2(max(1, radius / _LONGEST_RADIUS))))
    margin = min(_WIDEST_MARGIN, _rounded_up(radius, 8 * cell))
    height, width = (_rounded_up(length + margin, cell) + margin for length in shape)
    bits = np.zeros((height // cell, math.ceil(width / cell / 8)), np.uint8)
    for top, left in track(list(product(range(0, height, _BLOCK), range(0, width, _BLOCK))), "Laying the mask"):
        rows = range(top - margin, min(height, top + _BLOCK) - margin)
        columns = range(left - margin, min(width, left + _BLOCK) - margin)
        packed = _packed(paint(rows, columns), len(rows) // cell, len(columns) // cell, cell)
        bits[top // cell :, left // cell // 8 :][: len(packed), : packed.shape[1]] = packed
    if radius > 0:
        bits = _dilated(bits, radii[0] / cell, radii[1] / cell)
    return BitMask(bits, shape, margin, cell)


def _packed(painted: np.ndarray | bool, height: int, width: int, cell: int) -> np.ndarray:
    """Pack a block of so many cells into one bit for each, which is set if any of the cell's pixels is."""
    if isinstance(painted, bool):
        return np.broadcast_to(np.packbits(np.full(width, painted)), (height, math.ceil(width / 8)))
    return np.packbits(painted if cell == 1 else painted.reshape(height, cell, width, cell).any((1, 3)), axis=1)


def _dilated(bits: np.ndarray, row_radius: float, column_radius: float) -> np.ndarray:
    from scipy.ndimage import distance_transform_edt

    dilated = bits.copy()
    high, wide = math.ceil(row_radius), math.ceil(column_radius)
    side = 256  # bits that are worked on at once
    for top, left in product(range(0, len(bits), side), range(0, 8 * bits.shape[1], side)):
        above, before = min(top, high), min(left, wide)
        around = _unpacked(bits, slice(top - above, top + side + high), slice(left - before, left + side + wide))
        within = np.s_[above : above + side, before : before + side]
        if around.any() and not around[within].all():
            near = distance_transform_edt(~around, sampling=(1 / row_radius, 1 / column_radius))[within] <= 1
            dilated[top : top + side, left // 8 : (left + side) // 8] = np.packbits(near, axis=1)
    return dilated


def _unpacked(bits: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    whole_bytes = np.unpackbits(bits[rows, columns.start // 8 : math.ceil(columns.stop / 8)], axis=1).view(bool)
    return whole_bytes[:, columns.start % 8 :][:, : columns.stop - columns.start]


def _rounded_up(value: float, multiple: int) -> int:
    return math.ceil(value / multiple) * multiple
