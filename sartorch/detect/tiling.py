"""Walking over a scene of any size in overlapping tiles, with little of it in memory."""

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

    def owns(self, boxes: Tensor) -> Tensor:
        """Which of these boxes, in the scene's coordinates, are centred in the core."""
        centre, core = clusters.centres(boxes), boxes.new_tensor(self.core)
        return ((centre >= core[:2]) & (centre < core[2:])).all(1)


class MaskedScene:
    """Amplitude with NaN under a mask. Both are tensors, or open images: anything that two slices index."""

    def __init__(self, image: Any, mask: Any = None, scale: int = 0) -> None:
        self.image, self.mask, self.scale, self.shape = image, mask, scale, tuple(image.shape)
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
            strip = as_real(self.image[window]).nan_to_num(torch.nan, torch.nan, torch.nan)
            yield strip if self.mask is None else strip.masked_fill_(self.mask[window].to(strip.device) > 0, torch.nan)

    def halved(self) -> "MaskedScene":
        """The scene at the next scale: in memory once that is small, and until then read through this one."""
        view = _Halved(self)
        small = view.shape[0] * view.shape[1] <= 8 * _STRIP
        return MaskedScene(
            view[slice(0, view.shape[0]), slice(0, view.shape[1])] if small else view, None, self.scale + 1
        )

    @cached_property
    def level(self) -> Tensor:
        """The mean amplitude of the pixels that are neither NaN nor zero."""
        strips = self.strips(range(self.shape[0]), range(self.shape[1]))
        strips = track(strips, "Measuring the scene", self.shape[0] * self.shape[1] // _STRIP + 1)
        return mean_level(torch.stack([level_sums(strip[None])[0] for strip in strips]).sum(0))

    def tiles(self, size: int, halo: int) -> Iterator[Tile]:
        """Tiles whose cores cover the scene once, each with at least ``halo`` pixels around it."""
        size, halo = (-(-length // ALIGNMENT) * ALIGNMENT for length in (size, halo))
        height, width = self.shape
        count = -(-height // size) * -(-width // size)
        return self._tiles(size, halo) if count == 1 else track(self._tiles(size, halo), "Tiles", count)

    def _tiles(self, size: int, halo: int) -> Iterator[Tile]:
        height, width = self.shape
        across = max(1, _BAND // size) * size  # many files are stored in whole rows, so a row of tiles is read once
        for top in range(0, height, size):
            rows = range(max(0, top - halo), min(height, top + size + halo))
            for start in range(0, width, across):
                columns = range(max(0, start - halo), min(width, start + across + halo))
                band = self._band(rows, columns)
                for left in range(start, min(width, start + across), size):
                    first = max(0, left - halo)
                    part = slice(first - columns.start, left + size + halo - columns.start)
                    x, y, *core = (
                        place << self.scale for place in (first, rows.start, left, top, left + size, top + size)
                    )
                    yield Tile(band[:, part].contiguous(), x, y, core, self.scale)
                del band

    def _band(self, rows: range, columns: range) -> Tensor:
        band, filled = torch.empty(0), 0
        for strip in self.strips(rows, columns):
            band = band if filled else strip.new_empty(len(rows), len(columns))
            band[filled : filled + len(strip)] = strip
            filled += len(strip)
        return band


class _Halved:
    def __init__(self, scene: MaskedScene) -> None:
        self.scene, self.shape = scene, tuple((side + 1) // 2 for side in scene.shape)

    def __getitem__(self, window: tuple[slice, slice]) -> Tensor:
        rows, columns = (range(2 * w.start, min(2 * w.stop, n)) for w, n in zip(window, self.scene.shape, strict=True))
        return torch.cat([halve(strip.float()) for strip in self.scene.strips(rows, columns, 2)])
