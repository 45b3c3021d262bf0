"""Walking over a scene of any size in overlapping tiles, with little of it in memory."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sartorch.core.checks import as_real, as_tensor, is_plain
from sartorch.core.runtime.memory import without_growing
from sartorch.core.runtime.progress import track
from sartorch.core.runtime.threads import ahead
from sartorch.core.transfer import feed
from sartorch.detect import clusters
from sartorch.detect.boxes.geometry import centres
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.levels import level_sums, mean_level, scene_white_level
from sartorch.detect.pyramid import block_totals, halve
from sartorch.errors import InputError
from sartorch.preprocess.filters import known_complete

ALIGNMENT = 32  #: tiles start at multiples of this, so that blocks of pixels are the same in all of them
_STRIP = 1 << 22  # pixels read at once
_AHEAD = 8  # whole strips; a row of tiles comes all at once, and a zip should go on inflating meanwhile
_BAND = 1 << 15  # columns held at once
_LEAST_SKIPPED = 512  # masked columns; a narrower gap is read with the columns around it
_MOST_KEPT = 1 << 27  # bytes of a file's strips that are kept between two passes


class Tiling(NamedTuple):
    """How a detector wants a scene cut into tiles.

    Attributes:
        halo: How far a tile must reach beyond the part that it answers for, for its answers to be the whole scene's.
        first_scale: The finest level of the image pyramid that is searched: how often the scene is halved for it.
        last_scale: The coarsest.
        level: What ``Tile.level`` is: ``mean``, the scene's mean amplitude, which takes one more pass over a large one;
            ``white``, its white level if it is an 8-bit picture, and else 0; or ``none``.
        centre_reach: How far a detection's centre can lie from the nearest pixel with data. By default, the halo.
        alignment: The parts that tiles answer for start at multiples of this, which is one of 32.
    """

    halo: int
    first_scale: int = 0
    last_scale: int = 0
    level: str = "mean"
    centre_reach: int | None = None
    alignment: int = 32


class Tile(NamedTuple):
    """A piece of a scene. Its places are in the pixels of the scene itself, whatever its scale.

    Attributes:
        pixels: Amplitude ``[H, W]`` on the detector's device, NaN where it is masked or has no data.
        scale: How often the scene has been halved.
        level: One number of the whole scene, as ``Tiling.level`` asks.
        pixel_area: Of the scene's pixels in square metres, or 0 if that is not known.
        left: Where its top left corner lies, with ``top``.
        core: The part of the scene that it answers for: xmin, ymin, xmax, ymax.
        scene_pixels: How many the whole scene has.
        spacing: The shorter side of the scene's pixels in metres, or 0 if that is not known.
    """

    pixels: Tensor
    scale: int
    level: Tensor
    pixel_area: float
    left: int
    top: int
    core: list[int]
    scene_pixels: int = 0
    spacing: float = 0.0

    def to_scene(self, found: Instances) -> Instances:
        """Convert instances from this tile's pixels to the scene's."""
        found = found.scaled(2.0**self.scale)
        return found.replace(boxes=found.boxes + found.boxes.new_tensor([self.left, self.top] * 2))

    def from_scene(self, found: Instances) -> Instances:
        """Convert instances from the scene's pixels to this tile's."""
        return found.replace(boxes=found.boxes - found.boxes.new_tensor([self.left, self.top] * 2)).scaled(
            0.5**self.scale
        )

    def owns(self, found: Instances) -> Tensor:
        """Return which instances, in the scene's pixels, are centred in the tile's core."""
        centre = centres(found.boxes)
        core = centre.new_tensor(self.core)
        return ((centre >= core[:2]) & (centre < core[2:])).all(1)

    def own_share(self, found: Instances) -> Instances:
        """Convert instances to the scene's pixels, and keep those that are centred in the tile's core."""
        found = self.to_scene(found)
        return found[self.owns(found)]


def infinite_as_nan(image: Tensor) -> Tensor:
    """Return a copy in which infinite pixels are NaN, and so count as having no data."""
    return image.nan_to_num(math.nan, posinf=math.nan, neginf=math.nan)


class _Piece(NamedTuple):
    """Columns of a strip as they are stored. Between a strip's pieces, all is masked."""

    pixels: Tensor  #: they become amplitude only on the device, as they may be bytes or 16-bit counts
    masked: Tensor | None
    left: int  #: its first column in the strip
    from_file: bool  #: then they are finite and may be overwritten

    def to(self, device: torch.device | None) -> "_Piece":
        if device is None:
            return self
        pixels, *masked = feed([self.pixels] if self.masked is None else [self.pixels, self.masked], device)
        return self._replace(pixels=pixels, masked=masked[0] if masked else None)

    def for_tiles(self) -> Tensor:
        """Return the amplitude as float32, or as it is stored if that takes less of the host's memory."""
        is_compact = self.pixels.is_cpu and self.pixels.itemsize < 4 and not self.pixels.is_floating_point()
        return self.pixels if is_compact and self.masked is None else self.amplitude().float()

    def amplitude(self) -> Tensor:
        pixels = as_real(self.pixels)
        if not self.from_file and (self.pixels.is_floating_point() or self.pixels.is_complex()):
            pixels = infinite_as_nan(pixels)
        if self.masked is None:
            return pixels
        masked = self.masked.to(pixels.device)
        if not is_plain(pixels):
            return pixels.masked_fill(masked, torch.nan)
        np.copyto(pixels.numpy(), np.nan, where=masked.numpy())  # it fills whole runs, and so is several times as fast
        return pixels


class MaskedImage:
    """One band's amplitude, read in windows, with NaN under a mask. Both are tensors, arrays or open images.

    Attributes:
        device: Where the strips of a pass over the whole scene go, in their stored type. None leaves them as they are.
    """

    def __init__(self, image: Any, mask: Any = None) -> None:
        self.image = image = _indexable(image)
        self.mask = mask = None if mask is None else _indexable(mask)
        self.device: torch.device | None = None
        self._is_file = hasattr(image, "stored")
        self._whole: MaskedImage | None = None  # of which it is a `part`
        self._kept: dict[tuple[range, range, int], list[_Piece]] = {}  # from one pass for the next
        self.resolution: tuple[float, float] | None = getattr(image, "metadata", {}).get("resolution")
        self.shape = tuple(image.shape)
        self.scene_pixels: int = getattr(image, "scene_pixels", math.prod(self.shape))  # more, if it is a window
        if len(self.shape) != 2 or 0 in self.shape:
            raise InputError(f"A detector expects one image [H, W], got shape {list(self.shape)}. Pass one band.")
        if mask is not None and tuple(mask.shape) != self.shape:
            raise InputError(
                f"The mask has shape {list(mask.shape)} and the image {list(self.shape)}. Resample the mask."
            )

    def read(self, rows: range, columns: range) -> Tensor:
        """Read a window into memory as float32."""
        return torch.cat(list(self.strips(rows, columns))).float()

    def strips(self, rows: range, columns: range, multiple: int = 1) -> Iterator[Tensor]:
        """Read a window from top to bottom, in strips of a ``multiple`` of rows."""
        return (_joined(strip, len(columns), None) for strip in self._strips(rows, columns, multiple))

    def first_pass(self, title: str = "") -> Iterator[Tensor]:
        """Read the whole scene in strips on ``device``, and keep as many as there is room for, for ``tiles``."""
        height, width = self.shape
        strips = self._strips(range(height), range(width), 1, self._is_file, title)
        return (_joined(strip, width, self.device) for strip in strips)

    def _strips(
        self, rows: range, columns: range, multiple: int, keep: bool = False, title: str = ""
    ) -> Iterator[list[_Piece]]:
        """Read a window in strips of the stored type, with a progress bar if it has a ``title``."""
        multiple = math.lcm(multiple, ALIGNMENT if len(columns) <= _BAND else 1)  # so that all passes cut alike
        step = max(1, _STRIP // len(columns) // multiple) * multiple

        def read(top: int) -> list[_Piece]:
            window = rows[top : top + step], columns, multiple
            strip = self._kept.pop(window, None) or self._read(*window)
            if keep and sum(piece.pixels.nbytes for piece in chain(strip, *self._kept.values())) <= _MOST_KEPT:
                self._kept[window] = strip
            return strip

        strips: Iterator[list[_Piece]] = map(read, range(0, len(rows), step))
        if len(rows) <= step:
            return strips
        if self._is_file:
            strips = _read_ahead(strips, 2 if keep else _AHEAD, step * len(columns))
        return without_growing(track(strips, title, _pieces(len(rows), step)) if title else strips)

    def _read(self, rows: range, columns: range, multiple: int) -> list[_Piece]:
        """Read one strip, but for the wide gaps that are wholly masked. The pieces start at multiples."""
        if self.mask is None:
            return [_Piece(self._stored(rows, columns), None, 0, self._is_file)]
        masked = self.mask[rows.start : rows.stop, columns.start : columns.stop]
        masked = masked if masked.dtype == torch.bool else masked > 0
        step = math.lcm(multiple, _LEAST_SKIPPED)
        is_hidden = np.logical_and.reduceat(_all(masked, 0).cpu().numpy(), range(0, len(columns), step))
        if self._is_file and is_hidden.all():
            blank = torch.zeros(len(rows), 1, dtype=torch.float32, device="cpu")
            return [_Piece(blank, blank == 0, 0, True)]
        edges = step * np.flatnonzero(np.diff(is_hidden, prepend=True, append=True))
        return [
            _Piece(self._stored(rows, columns[left:right]), masked[:, left:right].contiguous(), left, self._is_file)
            for left, right in edges.reshape(-1, 2).tolist() or [[0, 1]]  # one column shows the type and the device
        ]

    def _stored(self, rows: range, columns: range) -> Tensor:
        window = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
        return self.image.stored(window) if self._is_file else self.image[window]

    @cached_property
    def is_8bit(self) -> bool:
        """Whether the amplitude is stored in bytes, and so cannot pass 255."""
        return self._stored(range(1), range(1)).dtype == torch.uint8

    @cached_property
    def level(self) -> Tensor:
        """The mean amplitude of the pixels that are neither NaN nor zero."""
        if self._whole is not None:
            return self._whole.level
        sums = [level_sums(strip[None])[0] for strip in self.first_pass("Measuring the scene")]
        return mean_level(torch.stack(sums).sum(0))

    @cached_property
    def white_level(self) -> Tensor:
        """The white level if the scene is an 8-bit picture, and else 0."""
        return scene_white_level(self) if self._whole is None else self._whole.white_level

    def part(self, rows: range, columns: range) -> "MaskedImage":
        """Read a window into memory. It keeps the whole scene's levels, so a detector scores alike in both."""
        part = MaskedImage(self.read(rows, columns))
        part._whole, part.resolution, part.scene_pixels = self, self.resolution, self.scene_pixels
        return part

    def tiles(
        self, size: int, halo: int, level: Tensor, scales: range = range(1), at_once: int = 1, as_stored: bool = False
    ) -> Iterator[Tile]:
        """Return tiles whose cores cover the scene once at each scale, with at least ``halo`` pixels around each.

        The scene is read once, from the top down, and the tiles of all scales come as soon as their rows are there.
        Each is ``at_once`` times as wide as it is high. If ``level`` is NaN, the scene's is measured on the way.
        Tiles that a mask hides may be left out.

        With ``as_stored``, amplitude of 8 or 16 bits that has no gaps stays in its type. Those tiles are wider, up to
        the memory that floats would take, and so have less halo. The coarser scales of an 8-bit scene then hold sums
        in place of means, which fit 16 bits, and their ``level`` is as much higher.
        """
        size = _pieces(size, ALIGNMENT) * ALIGNMENT
        halo = _pieces(halo, ALIGNMENT) * ALIGNMENT
        tiles = self._tiles(size, at_once * size, halo, level, scales, as_stored)
        return tiles if max(self.shape) <= size else without_growing(tiles)

    def _tiles(self, size: int, wide: int, halo: int, level: Tensor, scales: range, as_stored: bool) -> Iterator[Tile]:
        height, width = self.shape
        metres = self.resolution or (0.0, 0.0)
        like = Tile(level, 0, level, math.prod(metres), 0, 0, [], self.scene_pixels, min(metres))
        coarsest = 2 ** scales[-1]
        across = _pieces(_BAND, wide * coarsest) * wide * coarsest  # many files are stored in whole rows
        measures = width <= across and self._whole is None and bool(level.isnan())
        adds_up = as_stored and self.mask is None and 1 < coarsest <= 16 and self.is_8bit
        likes = [like._replace(scale=scale, level=level * 4**scale if adds_up else level) for scale in scales]
        coarser = block_totals if adds_up else halve
        sums = []
        for start in range(0, width, across):
            columns = _with_halo(start, across, halo * coarsest, width)
            cores = range(start, min(width, start + across))
            cutters = [_Cutter(each, height, columns, cores, (size, wide), halo, as_stored) for each in likes]
            for strip in self._strips(range(height), columns, coarsest, title="Searching"):
                pieces = {piece.left: piece.to(self.device).for_tiles() for piece in strip}
                sums += [level_sums(pixels[None])[0] for pixels in pieces.values()] if measures else []
                for scale in range(scales.stop):
                    if scale > 0:
                        pieces = {left // 2: coarser(pixels) for left, pixels in pieces.items()}
                    if scale in scales:
                        yield from cutters[scale - scales.start].cut(pieces)
        if measures:
            self.level = mean_level(torch.stack(sums).sum(0))


class _Cutter:
    """Cuts the tiles of one scale from a band's strips, and keeps those that the next row of tiles needs.

    It is given the scene's ``height``, the band's ``columns`` and those of its ``cores`` in the scene's own pixels.
    Strips may be of integers, and tiles are float32 unless they are wanted ``as_stored``.
    """

    def __init__(
        self, like: Tile, height: int, columns: range, cores: range, sides: tuple[int, int], halo: int, as_stored: bool
    ) -> None:
        self.like = like
        self.pixel = pixel = 2**like.scale
        self.height = _pieces(height, pixel)
        self.columns = range(columns.start // pixel, _pieces(columns.stop, pixel))
        self.size, self.wide = sides
        self.cores = range(cores.start // pixel, _pieces(cores.stop, pixel))
        self.halo = halo
        self.as_stored = as_stored
        self.top = 0  # of the next row of cores
        self.bottom = 0  # of the strips so far
        self.pieces: list[tuple[int, int, Tensor]] = []  # each with its top and its left

    def cut(self, strip: dict[int, Tensor]) -> Iterator[Tile]:
        """Take the next strip's pieces by their first columns, and yield the tiles that it completes."""
        self.pieces += [(self.bottom, self.columns.start + left, pixels) for left, pixels in strip.items()]
        self.bottom += len(self.pieces[-1][2])
        while self.top < self.height and self.bottom >= min(self.height, self.top + self.size + self.halo):
            dtype, *others = {kept.dtype for *_, kept in self.pieces}
            dtype = dtype if self.as_stored and not others and not dtype.is_signed else torch.float32
            # Beyond 16 halos a wider tile spares little, and the detector's own memory grows with it.
            wide = self.wide * min(torch.float32.itemsize // dtype.itemsize, max(1, 16 * self.halo // self.wide))
            for left in self.cores[::wide]:
                # The last core keeps to the band, whose width is a multiple of the usual one.
                yield from self._tile(left, min(wide, _pieces(self.cores.stop - left, self.wide) * self.wide), dtype)
            self.top += self.size
            self.pieces = [
                (top, left, kept) for top, left, kept in self.pieces if top + len(kept) > self.top - self.halo
            ]

    def _tile(self, left: int, wide: int, dtype: torch.dtype) -> Iterator[Tile]:
        """Yield the tile whose core starts at this column, unless no strip reaches into it."""
        rows = _with_halo(self.top, self.size, self.halo, self.height)
        columns = _with_halo(left, wide, self.halo, self.columns.stop)
        parts = {
            (max(0, top - rows.start), max(0, start - columns.start)): part
            for top, start, kept in self.pieces
            if (part := kept[_overlap(rows, top), _overlap(columns, start)]).numel()
        }
        if not parts:
            return
        pixels = self.pieces[0][2].new_empty([len(rows), len(columns)], dtype=dtype)
        if sum(part.numel() for part in parts.values()) < pixels.numel():
            pixels.fill_(math.nan)
        for (row, column), part in parts.items():
            pixels[row : row + len(part), column : column + part.shape[1]] = part
        yield self.like._replace(
            pixels=pixels,
            left=self.pixel * columns.start,
            top=self.pixel * rows.start,
            core=[self.pixel * edge for edge in (left, self.top, left + wide, self.top + self.size)],
        )


def _overlap(wanted: range, start: int) -> slice:
    """Return the slice that takes the ``wanted`` positions from an axis whose first position is ``start``."""
    return slice(max(0, wanted.start - start), max(0, wanted.stop - start))


def _read_ahead(strips: Iterator[list[_Piece]], depth: int, pixels: int) -> Iterator[list[_Piece]]:
    """Yield the strips while a thread reads about ``depth`` times so many pixels ahead: far, where most is masked."""

    def next_batch() -> list[list[_Piece]]:
        batch: list[list[_Piece]] = []
        while sum(piece.pixels.numel() for piece in chain(*batch)) < 0.8 * pixels and (strip := next(strips, None)):
            batch.append(strip)
        return batch

    for batch in ahead(iter(next_batch, []), depth):
        yield from batch


def _joined(strip: list[_Piece], width: int, device: torch.device | None) -> Tensor:
    """Return a strip's amplitude, with NaN between its pieces."""
    pieces = {piece.left: piece.to(device).amplitude() for piece in strip}
    first = pieces[strip[0].left]
    if first.shape[1] == width:
        return first
    joined = first.new_full([len(first), width], math.nan)
    for left, pixels in pieces.items():
        joined[:, left : left + pixels.shape[1]] = pixels
    return joined


def cut_to_data(tile: Tile, halo: int, reach: int, alignment: int = ALIGNMENT) -> Tile | None:
    """Shrink a tile to the part of its core within ``reach`` pixels of data. Return None if there is no such part."""
    if not tile.pixels.is_floating_point() or known_complete(tile.pixels):
        return tile
    pixel = 2**tile.scale
    corner = [tile.left, tile.top] * 2
    left, top, right, bottom = ((edge - start) // pixel for edge, start in zip(tile.core, corner, strict=True))
    near_top = max(0, top - reach)
    near_left = max(0, left - reach)
    near = tile.pixels[near_top : bottom + reach, near_left : right + reach]
    gaps = torch.from_numpy(np.isnan(near.numpy())) if is_plain(near) else near.isnan()  # NumPy's is far faster
    rows = _span(~_all(gaps, 1))
    columns = _span(~_all(gaps, 0))
    if not rows:
        return None
    top, bottom = _aligned(near_top + rows.start - reach, near_top + rows.stop + reach, top, bottom, alignment)
    left, right = _aligned(near_left + columns.start - reach, near_left + columns.stop + reach, left, right, alignment)
    halo = _pieces(halo, ALIGNMENT) * ALIGNMENT
    first_row = max(0, top - halo)
    first_column = max(0, left - halo)
    return tile._replace(
        pixels=tile.pixels[first_row : bottom + halo, first_column : right + halo].contiguous(),
        left=tile.left + pixel * first_column,
        top=tile.top + pixel * first_row,
        core=[start + pixel * edge for edge, start in zip((left, top, right, bottom), corner, strict=True)],
    )


def _indexable(image: Any) -> Any:
    """Return an open image or mask as it is, so that it is read piece by piece, and anything else as a tensor."""
    return image if getattr(image, "_is_windowed", False) else as_tensor(image)


def polarisations(scene: Any) -> list[Any]:
    """Return the images of a scene from ``sartorch.io.open_scene``. Anything else is one image."""
    return getattr(scene, "polarisations", [scene])


def _all(marks: Tensor, axis: int) -> Tensor:
    """Return ``marks.all(axis)``, in a fraction of the time that torch takes for it."""
    return marks.view(torch.uint8).amin(axis).bool()


def _span(marks: Tensor) -> range:
    """Return the range from the first marked position to the last."""
    places = clusters.positions(marks)
    return range(int(places[0]), int(places[-1]) + 1) if len(places) else range(0)


def _aligned(start: int, stop: int, least: int, most: int, step: int) -> tuple[int, int]:
    """Move ``start`` and ``stop`` outward to whole steps from ``least``, within ``least`` and ``most``."""
    return least + max(0, start - least) // step * step, min(most, least + _pieces(stop - least, step) * step)


def _pieces(length: int, size: int) -> int:
    """Return how many pieces of ``size`` it takes to cover ``length``."""
    return (length + size - 1) // size


def _with_halo(start: int, size: int, halo: int, limit: int) -> range:
    """Return ``size`` positions from ``start`` with ``halo`` more on either side, clipped to 0 and ``limit``."""
    return range(max(0, start - halo), min(limit, start + size + halo))
