"""Opening an image of any supported format, recognised from its content, as amplitude."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from sartorch.core.checks import one_of
from sartorch.errors import InputError
from sartorch.io import arrays, phoenix, picture, raster
from sartorch.io.amplitude import SCALES, infer_scale, to_amplitude
from sartorch.io.atomic import PathLike
from sartorch.io.source import Source, require_room

log = logging.getLogger(__name__)

_SIGNATURES = {
    "JPEG": (b"\xff\xd8\xff",),
    "PNG": (b"\x89PNG",),
    "BMP": (b"BM",),
    "GTiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "NITF": (b"NITF", b"NSIF"),
    "npy": (b"\x93NUMPY",),
    "mat": (b"MATLAB",),
    "phoenix": (phoenix.MAGIC,),
}
_SIGNATURE_BYTES = 32  # room for the longest signature, and for the line ends that precede MSTAR's

# How much of an image is read to guess its scale. The sizes are rules of thumb, which keep opening a scene quick.
_SAMPLED_WHOLE = 1 << 22  # pixels; a larger image is sampled in strips
_STRIPS = 16
_STRIP_HEIGHT = 4
_STRIP_WIDTH = 1 << 16  # at most, around the middle column


def format_of(path: Path) -> str | None:
    """The format that the file's first bytes show."""
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES).lstrip(b"\r\n")
    for name, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return name
    return None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises into one message that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from error
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except Exception as error:  # decoders fail on damaged bytes in more ways than they document
        cause = " ".join(str(error.__cause__ or error).split())
        raise InputError(f"Cannot read {path}: it is truncated or damaged ({cause}). Copy it again.") from error


class Image:
    """An open image. Index it with two slices to read that window as float32 amplitude, NaN where it has no data.

    The arguments are those of ``open_image``, which also logs the choices made in reading.

    Attributes:
        path: The file.
        source: The format's own reader, with the values as they are stored.
        shape: Height and width.
        scale: What the stored values were taken to be: amplitude, power or db.
        metadata: What the file tells of label, serial, depression, azimuth and resolution (metres a row, a column).
    """

    def __init__(self, path: PathLike, band: int | None = None, scale: str = "auto") -> None:
        one_of("scale", scale, SCALES)
        self.path = Path(path)
        with reading(self.path):
            self.source = _open(self.path, band)
            self.shape = self.source.shape
            self.metadata = self.source.metadata
            if 0 in self.shape:
                raise InputError("it has no pixels. Leave it out.")
            self.scale = scale
            if scale == "auto":
                self.scale = self.source.scale or infer_scale(self._sample(), self.source.notes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.source.close()

    def __getitem__(self, window: tuple[slice, slice]) -> Tensor:
        return self.compact(window).float()

    def compact(self, window: tuple[slice, slice] = (slice(None), slice(None))) -> Tensor:
        """Like indexing, but 8-bit amplitude stays 8-bit.

        Args:
            window: A slice of rows and a slice of columns, whose steps are ignored. By default, the whole image.
        """
        rows, columns = (_bounded(side, length) for side, length in zip(window, self.shape, strict=True))
        with reading(self.path):
            require_room((rows.stop - rows.start) * (columns.stop - columns.start))
            stored = self.source.pixels(rows, columns)
            return torch.from_numpy(to_amplitude(stored, self.scale))

    def _sample(self) -> np.ndarray:
        """Stored values from strips spread over the image."""
        height, width = self.shape
        if height * width <= _SAMPLED_WHOLE:
            strips = [slice(0, height)]
        else:
            step = max(_STRIP_HEIGHT, height // _STRIPS)
            strips = [slice(top, min(height, top + _STRIP_HEIGHT)) for top in range(0, height, step)]
        left = max(0, width // 2 - _STRIP_WIDTH // 2)
        right = min(width, width // 2 + _STRIP_WIDTH // 2)
        return np.concatenate([self.source.pixels(rows, slice(left, right)) for rows in strips])


def open_image(path: PathLike, *, band: int | None = None, scale: str = "auto") -> Image:
    """Open an image for reading in windows; use it in a ``with`` block.

    Args:
        path: Raw MSTAR, PNG, JPEG, BMP, TIFF, GeoTIFF, SICD, ``.npy`` or ``.mat``.
        band: Which band to read, from 1. Without it, colours and complex parts are joined, and of other bands the first
            is read.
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


def read_image(path: PathLike, *, band: int | None = None, scale: str = "auto") -> Tensor:
    """A whole image as float32 amplitude ``[H, W]``, NaN where it has no data.

    Args:
        path: A file of any format that ``open_image`` takes.
        band: Which band to read, from 1, as for ``open_image``.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.

    Raises:
        InputError: The file cannot be read, or is too large to hold at once.
    """
    with open_image(path, band=band, scale=scale) as image:
        return image[:, :]


def _open(path: Path, band: int | None) -> Source:
    kind = format_of(path)
    if kind is None:
        what = "is empty" if path.stat().st_size == 0 else "is not raw MSTAR, PNG, JPEG, BMP, TIFF, NITF, .npy or .mat"
        raise InputError(f"it {what}. Copy it again, or convert it to one of the supported formats.")
    if kind in ("JPEG", "PNG", "BMP"):
        return picture.open_picture(path, band) or raster.open_raster(path, band, kind)
    if kind in ("GTiff", "NITF"):
        return raster.open_raster(path, band, kind)
    readers = {"npy": arrays.open_npy, "mat": arrays.open_mat, "phoenix": phoenix.open_phoenix}
    return readers[kind](path, band)


def _bounded(side: slice, length: int) -> slice:
    """The slice with both its ends stated, and within ``length``."""
    start, stop, _ = side.indices(length)
    return slice(start, stop)
