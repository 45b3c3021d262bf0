"""Ruling out most pixels of a window CFAR, so that few rings have to be evaluated.

A block is 2 × 2 pixels. The blocks that lie in the rings of all its pixels are its core, which with the usual windows
is 78% of the ring. No sum over a ring is less than that over its core, and a ring with fewer cells has a higher
threshold. So the core's sums give a lower bound of the threshold, at a quarter of the cost.

This runs on the CPU alone, and in NumPy, whose comparisons and searches are several times as fast there as torch's.
"""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from sartorch.detect.cfar.ring import padded_ring_sum, ring_mask

_CACHED = 1 << 17  # values that are gathered at once: few enough to stay in the cache


def core_sides(guard: int, window: int) -> tuple[int, int]:
    """Return the guard and the window of a core, in blocks."""
    return (guard // 2 + 1) // 2 * 2 + 1, (window // 2 - 1) // 2 * 2 + 1


class Sums(NamedTuple):
    """A plane of values, and its sums over ever larger groups of pixels."""

    pixels: np.ndarray
    pairs: np.ndarray  #: of two pixels, one above the other
    blocks: np.ndarray
    cores: np.ndarray  #: one for each block of the part, without the margin


class Screen:
    """A part of the images ``x`` ``[N, H, W]``, between the top, bottom, left and right of ``part``.

    Where ``x`` has no data it is NaN or, if it is of integers, zero. A plane holds a value for each pixel of the part,
    widened to whole blocks and by a margin for the rings. Places are ``[3, K]``: image, row and column in the part.

    Attributes:
        seen: The pixels of ``x`` that a plane covers.
        inside: The index of those in a plane. The rest of it lies beyond the images.
    """

    def __init__(self, x: np.ndarray, part: list[int], guard: int, window: int) -> None:
        top, bottom, left, right = part
        self.guard, self.window = guard, window
        self.margin = margin = window // 2 + window // 2 % 2
        self.origin = np.array([[0], [top], [left]])
        self.sides = bottom - top, right - left
        self.image_sides = x.shape[1:]
        height, width = (side + side % 2 + 2 * margin for side in self.sides)
        self.shape = len(x), height, width
        self.seen = x[:, max(0, top - margin) : top - margin + height, max(0, left - margin) : left - margin + width]
        above, before = max(0, margin - top), max(0, margin - left)
        self.inside = np.s_[:, above : above + self.seen.shape[1], before : before + self.seen.shape[2]]

    def plane(self, dtype: Any, beyond: float = 0) -> np.ndarray:
        """Return a new plane that has this value beyond the images, and is unset inside."""
        _, rows, columns = self.inside
        plane = np.empty(self.shape, dtype)
        plane[:, : rows.start] = plane[:, rows.stop :] = beyond
        plane[:, :, : columns.start] = plane[:, :, columns.stop :] = beyond
        return plane

    def has_data(self) -> np.ndarray:
        """Return a plane of booleans that are true where there is data."""
        plane = self.plane(bool)
        compare, other = (np.equal, self.seen) if self.seen.dtype.kind == "f" else (np.not_equal, 0)
        compare(self.seen, other, out=plane[self.inside])
        return plane

    def sums(self, plane: np.ndarray) -> Sums:
        """Sum a plane up to the cores. Booleans are counted."""
        is_count = plane.dtype == bool
        pixels = plane.view(np.uint8) if is_count else plane
        pairs = pixels[:, 0::2] + pixels[:, 1::2]
        blocks = pairs[:, :, 0::2] + pairs[:, :, 1::2]
        blocks = blocks.astype(np.int16 if self.window**2 < 1 << 15 else np.int32) if is_count else blocks
        inner, outer = core_sides(self.guard, self.window)
        cores = padded_ring_sum(torch.from_numpy(blocks), inner, outer).numpy()
        spare = self.margin // 2 - outer // 2
        return Sums(pixels, pairs, blocks, cores[:, spare:-spare, spare:-spare])

    def over(self, plane: np.ndarray, limits: np.ndarray, blocks: np.ndarray | None = None) -> np.ndarray:
        """Return the places whose values exceed their block's limit. No value may exceed its own of ``blocks``."""
        if blocks is None:
            pairs = np.fmax(plane[:, 0::2], plane[:, 1::2])
            blocks = np.fmax(pairs[:, :, 0::2], pairs[:, :, 1::2])
        rim = self.margin // 2
        suspects = np.flatnonzero(blocks[:, rim:-rim, rim:-rim] > limits)
        images, rows, columns = np.unravel_index(suspects, limits.shape)
        _, height, width = plane.shape
        firsts = (images * height + 2 * rows + self.margin) * width + 2 * columns + self.margin
        is_over = plane.take(firsts + [[0], [1], [width], [width + 1]]) > limits.take(suspects)
        corners, kept = np.divmod(np.flatnonzero(is_over), len(suspects))
        places = np.stack([images[kept], 2 * rows[kept] + corners // 2, 2 * columns[kept] + corners % 2])
        return places[:, (places[1] < self.sides[0]) & (places[2] < self.sides[1])]

    def is_crowded(self, places: np.ndarray) -> bool:
        """Tell whether there are so many places that it is faster to sum every ring."""
        return bool(places.shape[1] * self.window > np.prod(self.shape))

    def at(self, plane: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return a plane's values at the places."""
        return plane[places[0], places[1] + self.margin, places[2] + self.margin]

    def ring_sums(self, sums: Sums, places: np.ndarray) -> np.ndarray:
        """Return the sum over the ring of each place: its core's, and that of the cells beyond."""
        images, rows, columns = places[0], places[1] // 2, places[2] // 2
        corners = 2 * (places[1] % 2) + places[2] % 2
        totals = sums.cores[images, rows, columns]
        beyond = _beyond_core(self.guard, self.window, self.margin, self.shape[2])
        for plane, offsets, high, wide in zip(sums, beyond, (2, 1, 1), (2, 2, 1), strict=False):
            firsts = (images * plane.shape[1] + high * rows) * plane.shape[2] + wide * columns
            for some in _batches(len(totals), offsets.shape[1]):
                cells = offsets.take(corners[some], 0)
                cells += firsts[some, None]
                totals[some] += np.einsum("kc->k", plane.take(cells, mode="wrap"), dtype=totals.dtype)
        return totals

    def count(self, plane: np.ndarray, places: np.ndarray, limits: np.ndarray | None = None) -> np.ndarray:
        """Count in each place's ring the booleans that are true, or the values below its own of the ``limits``."""
        spare = self.margin - self.window // 2
        squares = sliding_window_view(plane[:, spare:, spare:], (self.window, self.window), (1, 2))
        ring = np.packbits(_ring(self.guard, self.window))
        counts = np.empty(places.shape[1], np.int64)
        for some in _batches(len(counts), len(ring) * plane.itemsize):
            marks = squares[tuple(places[:, some])].reshape(-1, self.window**2)
            bits = np.packbits(marks if limits is None else marks < limits[some, None], axis=1)
            counts[some] = np.bitwise_count(bits & ring).sum(1, np.int32)
        return counts

    def cells(self, places: np.ndarray, has_gaps: bool) -> np.ndarray:
        """Return how many pixels of each place's ring lie inside the images and have data."""
        if has_gaps and places.size:
            return self.count(self.has_data(), places)
        before = (places + self.origin)[1:]
        after = np.array(self.image_sides)[:, None] - 1 - before
        in_window, in_guard = (
            (np.minimum(before, side // 2) + np.minimum(after, side // 2) + 1).prod(0)
            for side in (self.window, self.guard)
        )
        return in_window - in_guard


def _batches(count: int, values_each: int) -> list[slice]:
    step = max(1, _CACHED // max(1, values_each))
    return [slice(start, start + step) for start in range(0, count, step)]


@cache
def _ring(guard: int, window: int) -> np.ndarray:
    return ring_mask(guard, window, torch.device("cpu")).numpy()


@lru_cache
def _beyond_core(guard: int, window: int, margin: int, width: int) -> list[np.ndarray]:
    """Cover a ring's cells outside its core with single pixels, pairs and blocks, as few as can be.

    Return the offsets ``[4, C]`` of each kind in its own flattened plane, for the rings of a block's four pixels. They
    count from ``margin`` pixels above and to the left of the block. The plane of pixels has this ``width``.
    """
    inner, outer = core_sides(guard, window)
    core = np.pad(_ring(inner, outer), margin // 2 - outer // 2).repeat(2, 0).repeat(2, 1)
    ring = np.pad(_ring(guard, window), (margin - window // 2, margin - window // 2 + 1))
    pixels = np.stack([np.roll(ring, divmod(corner, 2), (0, 1)) for corner in range(4)]) & ~core
    pairs = pixels[:, 0::2] & pixels[:, 1::2]
    blocks = pairs[:, :, 0::2] & pairs[:, :, 1::2]
    kinds = (pixels & ~pairs.repeat(2, 1), width), (pairs & ~blocks.repeat(2, 2), width), (blocks, width // 2)
    return [(np.argwhere(marks) @ [0, row, 1]).reshape(4, -1) for marks, row in kinds]
