"""Opening an image of any supported format, recognised from its content, as amplitude."""

import logging
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from sartorch.core.checks import check_choice
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.formats.table import open_source
from sartorch.io.learnt import LearntScale
from sartorch.io.source import Acquisition, BandChoice, Opener, reading, require_room, require_searchable
from sartorch.io.values import SCALES, decibel_packing, infer_scale, to_amplitude, to_complex64, zero_fill

log = logging.getLogger(__name__)


class Image:
    """An open image. Index it with two slices to read that window as float32 amplitude, NaN where it has no data.

    The arguments are those of ``open_image``, which also logs the choices made in reading. Another ``opener`` serves
    an image that is not in a file, and ``path`` is then only its name.

    Attributes:
        path: The file.
        source: The format's own reader, with the values as they are stored.
        shape: Height and width.
        scale: What the stored values were taken to be: amplitude, power or db.
        metadata: What the file tells of label, serial, depression, azimuth, time and resolution (metres a row, a
            column).
    """

    _is_windowed = True  # a detector reads it piece by piece
    _sampled_rows: range | None = None  # where only some will be read

    def __init__(
        self, path: PathLike, band: BandChoice = None, scale: str = "auto", opener: Opener = open_source
    ) -> None:
        check_choice("scale", scale, SCALES)
        self.path = Path(path)
        self._in_use = threading.Lock()  # a search reads ahead on another thread
        self._sampled: np.ndarray | None = None
        with reading(self.path), ExitStack() as opened:
            self.source = opener(self.path, band, opened)
            self.shape = self.source.shape
            self.metadata = self.source.metadata
            if 0 in self.shape:
                raise InputError("it has no pixels. Leave it out.")
            require_searchable(self.shape)
            self._take_as(scale)
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        with self._in_use:
            self._opened.close()

    def __getitem__(self, window: tuple[slice, slice]) -> Tensor:
        return self.stored(window).float()

    def stored(self, window: tuple[slice, slice]) -> Tensor:
        """Read a window as indexing does, but keep amplitude of 8 or 16 unsigned bits in its type. Floats are a copy.

        Args:
            window: A slice of rows and a slice of columns, whose steps are ignored.
        """
        values = self._values(window)
        if values.dtype == np.uint16 and self.scale == "amplitude":
            return torch.from_numpy(np.require(values, requirements=["C", "O", "W"]))
        amplitude = to_amplitude(values, self.scale)
        if self.scale == "db" and (amplitude == 1).any():  # 0 dB
            with self._in_use, reading(self.path):
                amplitude[zero_fill(self.source.pixels, self.shape, *self._bounded(window))] = np.nan
        return torch.from_numpy(amplitude)

    def compact(self, window: tuple[slice, slice] = (slice(None), slice(None))) -> Tensor:
        """Read a window of a chip as indexing does, but keep 8-bit amplitude so, and never take 0 dB for fill.

        Args:
            window: A slice of rows and a slice of columns, whose steps are ignored. By default, the whole image.
        """
        return torch.from_numpy(to_amplitude(self._values(window), self.scale))

    def with_phase(self) -> Tensor:
        """Read the whole image as complex64. An image that has no phase raises ``InputError``."""
        with reading(self.path):
            require_room(self.shape[0] * self.shape[1])
            read = self.source.complex_pixels or self.source.pixels
            return torch.from_numpy(to_complex64(read(*self._bounded((slice(None), slice(None))))))

    def acquisitions(self) -> list[Acquisition]:
        """Return the file's dates with their polarisations, as far as the band that was asked for leaves a choice."""
        with reading(self.path):
            return self.source.acquisitions()

    def _take_as(self, scale: str, is_scene: bool = False) -> None:
        """Settle the scale of the stored values.

        A chip's 8-bit dB are left as they are, since one alone does not show its data set's step.
        """
        source = self.source
        if isinstance(scale, LearntScale):
            scale = str(scale) if scale.holds_for(source, self._sample()) else "auto"
        self.scale = scale
        if scale == "auto":
            self.scale = source.scale or infer_scale(self._sample(), source.notes, source.named_power)
        if self.scale == "db" and (packing := decibel_packing(self._sample(), source.notes, bytes_too=is_scene)):
            self._unpack(packing.unpack)

    def _values(self, window: tuple[slice, slice]) -> np.ndarray:
        rows, columns = self._bounded(window)
        with self._in_use, reading(self.path):
            require_room((rows.stop - rows.start) * (columns.stop - columns.start))
            return self.source.pixels(rows, columns)

    def _sample(self) -> np.ndarray:
        """Return stored values to guess from: all of a small image, or strips of a large one that are quick to read.

        They are read once. A small image is served from them from then on.
        """
        if self._sampled is not None:
            return self._sampled
        height, width = self.shape
        if height * width <= 1 << 22:
            self._sampled = whole = self.source.pixels(slice(0, height), slice(0, width))
            self.source.pixels = lambda rows, columns: whole[rows, columns].copy()
            return whole
        # A zip is inflated from its start up to the last row that is sampled, which takes seconds.
        rows = range(1) if self.source.is_standard else self._sampled_rows or range(height)
        strips = [slice(top, min(height, top + 4)) for top in rows[:: max(4, len(rows) // 16)]]
        left = max(0, width // 2 - (1 << 15))
        right = min(width, width // 2 + (1 << 15))
        self._sampled = np.concatenate([self.source.pixels(strip, slice(left, right)) for strip in strips])
        return self._sampled

    def _unpack(self, unpack: Callable[[np.ndarray], np.ndarray]) -> None:
        """Apply one more function to the stored values, in all later reads."""
        read = self.source.pixels
        self.source.pixels = lambda rows, columns: unpack(read(rows, columns))
        self._sampled = None if self._sampled is None else unpack(self._sampled)

    def _bounded(self, window: tuple[slice, slice]) -> tuple[slice, slice]:
        """Return a window with all its ends stated, and within the image."""
        rows, columns = (slice(*side.indices(length)[:2]) for side, length in zip(window, self.shape, strict=True))
        return rows, columns


def open_image(path: PathLike, *, band: BandChoice = None, scale: str = "auto") -> Image:
    """Open an image for reading in windows; use it in a ``with`` block.

    Args:
        path: An image of any format that the manual lists, or a Sentinel-1 product's zip, folder or manifest.
        band: Which band to read: its number from 1, its name, or a polarisation such as ``VH``. Without it, colours
            and complex parts are joined, and of other bands the first radar image is read.
        scale: What the stored values are: ``amplitude``, ``power`` or ``db``. ``auto`` logs any guess that it makes.

    Returns:
        An image with a ``shape``. ``image[top:bottom, left:right]`` reads that window as float32 amplitude, NaN where
        it has no data.

    Raises:
        InputError: The file is missing, damaged or of another format, it lacks the band, or its scale cannot be told.
    """
    image = Image(path, band, scale)
    for note in image.source.notes:
        log.warning("%s: %s", path, note)
    return image


def read_image(path: PathLike, *, band: BandChoice = None, scale: str = "auto", phase: bool = False) -> Tensor:
    """Read a whole image as float32 amplitude ``[H, W]``, NaN where it has no data.

    Args:
        path: A file of any format that ``open_image`` takes.
        band: Which band to read, as for ``open_image``.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.
        phase: Give the complex values, as complex64, in place of their amplitude.

    Raises:
        InputError: The file cannot be read, or is too large to hold at once.
    """
    with open_image(path, band=band, scale=scale) as image:
        return image.with_phase() if phase else image[:, :]
