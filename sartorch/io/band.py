"""One image of a file that may have several."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sartorch.io.band_names import time_in

_GLIMPSE_SIDE = 256


class Band(NamedTuple):
    """As its format's reader describes it."""

    name: str  #: empty if it has none
    shape: tuple[int, int]
    read: Callable[[slice, slice], np.ndarray]  #: a window's physical values, NaN where the file marks no data
    unit: str = ""
    time: str = ""  #: in UTC, where the format gives each band its own

    def acquired(self) -> str:
        """Its time, or else the time or the date in its name; empty if there is neither."""
        return self.time or time_in(self.name)


class Choice(NamedTuple):
    """A radar image that a file offers: a band, or two that are the parts of one complex image."""

    choice: int | str  #: what the user would give to get it
    band: Band


def glimpse(band: Band) -> np.ndarray:
    """A square in its middle, from which to judge what it holds."""
    starts = [max(0, (length - _GLIMPSE_SIDE) // 2) for length in band.shape]
    rows, columns = (
        slice(start, min(length, start + _GLIMPSE_SIDE)) for start, length in zip(starts, band.shape, strict=True)
    )
    return band.read(rows, columns)
