"""What every format's reader returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sartorch.errors import InputError

MAX_PIXELS = 1 << 28  #: held at once: 1 GB as float32


@dataclass
class Source:
    """One band of an open image file, with its values as they are stored."""

    format: str
    shape: tuple[int, int]
    pixels: Callable[[slice, slice], np.ndarray]  #: a window, NaN where the file marks no data
    bands: int = 1
    scale: str | None = None  #: amplitude, power or db, where the format says
    metadata: dict[str, Any] = field(default_factory=dict)  #: label, serial, depression, azimuth, resolution
    notes: list[str] = field(default_factory=list)  #: choices made in reading, which the user should hear of
    locate: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None  #: x, y to lon, lat
    close: Callable[[], None] = lambda: None


def require_room(pixels: int) -> None:
    """Refuse to hold more than ``MAX_PIXELS``."""
    if pixels > MAX_PIXELS:
        raise InputError(
            f"it has {pixels:,} pixels, and at most {MAX_PIXELS:,} are held at once. Save it as GeoTIFF and use "
            "`sartorch detect` or `sartorch cfar`, which read it in windows."
        )


def band_index(band: int | None, bands: int, notes: list[str]) -> int:
    """The position of the ``band`` that the user counts from 1; without one, the first, with a note."""
    if band is None and bands > 1:
        notes.append(f"band 1 of {bands} is read. Choose another with --band (data.band in training).")
    if band is not None and not 1 <= band <= bands:
        raise InputError(f"band {band} was asked for, and it has {bands}. Count bands from 1.")
    return 0 if band is None else band - 1


def to_grey(colour: np.ndarray, notes: list[str]) -> np.ndarray:
    """The mean of the channels of ``[H, W, 3]``; exactly the grey value where they are equal."""
    if np.array_equal(colour[..., 0], colour[..., 1]) and np.array_equal(colour[..., 0], colour[..., 2]):
        return colour[..., 0]
    grey = colour.mean(-1, dtype=np.float32)
    note = "it is in colour, and the mean of its channels is read. If that is a colour map, save the grey values."
    if np.abs(colour[..., 0] - grey).mean() + np.abs(colour[..., 2] - grey).mean() > 0.3 * grey.mean() + 2:
        notes[:] = dict.fromkeys([*notes, note])
    return grey
