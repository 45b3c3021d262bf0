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


def format_of(path: Path) -> str | None:
    """The format that the file's first bytes show."""
    with path.open("rb") as file:
        start = file.read(32).lstrip(b"\r\n")
    return next((name for name, signatures in _SIGNATURES.items() if start.startswith(signatures)), None)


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

    Attributes:
        shape: Height and width.
        scale: What the stored values were taken to be: amplitude, power or db.
        metadata: What the file tells of label, serial, depression, azimuth and resolution (metres a row, a column).
    """

    def __init__(self, path: PathLike, band: int | None = None, scale: str = "auto") -> None:
        one_of("scale", scale, SCALES)
        self.path = Path(path)
        with reading(self.path):
            self.source = _open(self.path, band)
            self.shape, self.metadata = self.source.shape, self.source.metadata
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
        """Like indexing, but 8-bit amplitude stays 8-bit."""
        rows, columns = (slice(*side.indices(length)[:2]) for side, length in zip(window, self.shape, strict=True))
        with reading(self.path):
            require_room((rows.stop - rows.start) * (columns.stop - columns.start))
            return torch.from_numpy(to_amplitude(self.source.pixels(rows, columns), self.scale))

    def _sample(self) -> np.ndarray:
        """Stored values from strips spread over the image."""
        height, width = self.shape
        rows, step = (height, height) if height * width <= 1 << 22 else (4, max(4, height // 16))
        columns = slice(max(0, width // 2 - (1 << 15)), min(width, width // 2 + (1 << 15)))
        strips = [self.source.pixels(slice(top, min(height, top + rows)), columns) for top in range(0, height, step)]
        return np.concatenate(strips)


def open_image(path: PathLike, *, band: int | None = None, scale: str = "auto") -> Image:
    """Open an image for reading in windows; use it in a ``with`` block.

    Args:
        path: Raw MSTAR, PNG, JPEG, BMP, TIFF, GeoTIFF, SICD, ``.npy`` or ``.mat``.
        band: Which band to read, from 1.
        scale: What the stored values are: ``amplitude``, ``power`` or ``db``. ``auto`` logs any guess that it makes.
    """
    image = Image(path, band, scale)
    for note in image.source.notes:
        log.warning("%s: %s", path, note)
    return image


def read_image(path: PathLike, *, band: int | None = None, scale: str = "auto") -> Tensor:
    """A whole image as float32 amplitude ``[H, W]``, NaN where it has no data. See ``open_image``."""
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
    return {"npy": arrays.open_npy, "mat": arrays.open_mat, "phoenix": phoenix.open_phoenix}[kind](path, band)
