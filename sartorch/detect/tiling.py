"""Walking over a scene of any size in overlapping tiles, with little of it in memory."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from sartorch.core.checks import as_real
from sartorch.core.progress import track
from sartorch.detect import clusters
from sartorch.detect.cfar import level_sums, mean_level
from sartorch.errors import InputError
from sartorch.preprocess.sums import known_complete

ALIGNMENT = 32  #: tiles start at multiples of this, so that blocks of pixels are the same in all of them
_STRIP = 1 << 22  # pixels read at once
_BAND = 1 << 15  # columns held at once
_HELD_STRIPS = 8  # a halved scene of up to so many strips is kept in memory


def infinite_as_nan(image: Tensor) -> Tensor:
    """A copy in which infinite pixels count as having no data."""
    return image.nan_to_num(math.nan, posinf=math.nan, neginf=math.nan)


def halve(image: Tensor) -> Tensor:
    """The next scale of a pyramid: the mean of each 2 × 2 block's pixels that have data."""
    if known_complete(image):
        return avg_pool2d(image[None], 2, ceil_mode=True)[0]
    known = avg_pool2d((~image.isnan()).float()[None], 2, ceil_mode=True)
    return (avg_pool2d(image.nan_to_num(0.0)[None], 2, ceil_mode=True) / known)[0]


class Tile(NamedTuple):
    """Pixels, where their corner lies in the scene, and the part of the scene that this tile answers for.

    The pixels have been halved ``scale`` times. Places are in the pixels of the scene itself.
    """

    pixels: Tensor
    left: int
    top: int
    core: list[int]  #: xmin, ymin, xmax, ymax
    scale: int

    def to_scene(self, boxes: Tensor) -> Tensor:
        """Boxes that count from this tile's corner, counted from the scene's."""
        return boxes + boxes.new_tensor([self.left, self.top, self.left, self.top])

    def from_scene(self, boxes: Tensor) -> Tensor:
        """The inverse of ``to_scene``."""
        return boxes - boxes.new_tensor([self.left, self.top, self.left, self.top])

    def owns(self, boxes: Tensor) -> Tensor:
        """Which of these boxes, in the scene's coordinates, are centred in the core."""
        centre = clusters.centres(boxes)
        core = boxes.new_tensor(self.core)
        return ((centre >= core[:2]) & (centre < core[2:])).all(1)


class MaskedScene:
    """Amplitude with NaN under a mask. Both are tensors, or open images: anything that two slices index."""

    def __init__(self, image: Any, mask: Any = None, scale: int = 0) -> None:
        self.image = image
        self.mask = mask
        self.scale = scale
        self.shape = tuple(image.shape)
        if len(self.shape) != 2 or 0 in self.shape:
            raise InputError(f"A detector expects one image [H, W], got shape {list(self.shape)}.")
        if mask is not None and tuple(mask.shape) != self.shape:
            raise InputError(
                f"The mask has shape {list(mask.shape)} and the image {list(self.shape)}. Resample the mask."
            )

    def strips(self, rows: range, columns: range, multiple: int = 1) -> Iterator[Tensor]:
        """A window from top to bottom, in strips of a ``multiple`` of rows."""
        step = max(1, _STRIP // len(columns) // multiple) * multiple
        for top in range(rows.start, rows.stop, step):
            window = slice(top, min(top + step, rows.stop)), slice(columns.start, columns.stop)
            strip = infinite_as_nan(as_real(self.image[window]))
            if self.mask is not None:
                strip.masked_fill_(self.mask[window].to(strip.device) > 0, torch.nan)
            yield strip

    def halved(self) -> "MaskedScene":
        """The scene at the next scale: in memory once that is small, and until then read through this one."""
        view = _Halved(self)
        height, width = view.shape
        if height * width <= _HELD_STRIPS * _STRIP:
            return MaskedScene(view[slice(0, height), slice(0, width)], scale=self.scale + 1)
        return MaskedScene(view, scale=self.scale + 1)

    @cached_property
    def level(self) -> Tensor:
        """The mean amplitude of the pixels that are neither NaN nor zero."""
        height, width = self.shape
        strips = track(self.strips(range(height), range(width)), "Measuring the scene", height * width // _STRIP + 1)
        sums = torch.stack([level_sums(strip[None])[0] for strip in strips])
        return mean_level(sums.sum(0))

    def tiles(self, size: int, halo: int) -> Iterator[Tile]:
        """Tiles whose cores cover the scene once, each with at least ``halo`` pixels around it."""
        size = _pieces(size, ALIGNMENT) * ALIGNMENT
        halo = _pieces(halo, ALIGNMENT) * ALIGNMENT
        height, width = self.shape
        count = _pieces(height, size) * _pieces(width, size)
        tiles = self._tiles(size, halo)
        return tiles if count == 1 else track(tiles, "Tiles", count)

    def _tiles(self, size: int, halo: int) -> Iterator[Tile]:
        height, width = self.shape
        pixel = 2**self.scale  # in the scene's pixels
        across = max(1, _BAND // size) * size  # many files are stored in whole rows, so a row of tiles is read once
        for top in range(0, height, size):
            rows = _with_halo(top, size, halo, height)
            for start in range(0, width, across):
                band_columns = _with_halo(start, across, halo, width)
                band = self._band(rows, band_columns)
                for left in range(start, min(width, start + across), size):
                    columns = _with_halo(left, size, halo, width)
                    in_band = slice(columns.start - band_columns.start, columns.stop - band_columns.start)
                    core = [pixel * edge for edge in (left, top, left + size, top + size)]
                    yield Tile(
                        band[:, in_band].contiguous(), pixel * columns.start, pixel * rows.start, core, self.scale
                    )
                del band  # before the next is read, so that two are never in memory

    def _band(self, rows: range, columns: range) -> Tensor:
        band = torch.empty(0)
        filled = 0
        for strip in self.strips(rows, columns):
            if filled == 0:  # the first strip shows the type and the device
                band = strip.new_empty(len(rows), len(columns))
            band[filled : filled + len(strip)] = strip
            filled += len(strip)
        return band


class _Halved:
    """A scene at half its size, worked out window by window as it is read."""

    def __init__(self, scene: MaskedScene) -> None:
        self.scene = scene
        self.shape = tuple(_pieces(side, 2) for side in scene.shape)

    def __getitem__(self, window: tuple[slice, slice]) -> Tensor:
        rows, columns = (
            range(2 * part.start, min(2 * part.stop, side)) for part, side in zip(window, self.scene.shape, strict=True)
        )
        return torch.cat([halve(strip.float()) for strip in self.scene.strips(rows, columns, multiple=2)])


def _pieces(length: int, size: int) -> int:
    """How many pieces of ``size`` it takes to cover ``length``."""
    return (length + size - 1) // size


def _with_halo(start: int, size: int, halo: int, limit: int) -> range:
    """``size`` places from ``start`` and ``halo`` more on either side, as far as they lie between 0 and ``limit``."""
    return range(max(0, start - halo), min(limit, start + size + halo))
