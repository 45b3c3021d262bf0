"""An array in memory as an image, for the formats that store arrays."""

from functools import partial

import numpy as np

from sartorch.errors import InputError
from sartorch.io.band import Band
from sartorch.io.bands import source_of
from sartorch.io.source import BandChoice, Source, band_index, colour_bands, is_complex_part, to_complex, to_grey

MOST_CHANNELS = 4  # as in RGBA; a longer axis is a side of the image
_GLIMPSE_SIDE = 256  # what the channels hold is judged from at most this many rows and columns


def from_array(format_name: str, array: np.ndarray, band: BandChoice) -> Source:
    """An image in memory: real or complex ``[H, W]``, or with a few channels before or after those axes."""
    if array.dtype.kind not in "biufc":
        raise InputError(f"it holds values of type {array.dtype}. Save the image as numbers.")
    if array.ndim > 2:
        array = array.squeeze()
    if array.ndim == 2:
        band_index(band, 1, [])  # refuses any other band
        return Source(format_name, array.shape, lambda rows, columns: array[rows, columns])
    return _from_channels(format_name, _channels_last(array), band)


def _channels_last(array: np.ndarray) -> np.ndarray:
    """``[H, W, C]`` from that or from ``[C, H, W]``."""
    if array.ndim == 3 and array.shape[-1] <= MOST_CHANNELS:
        return array
    if array.ndim == 3 and array.shape[0] <= MOST_CHANNELS:
        return np.moveaxis(array, 0, -1)
    raise InputError(
        f"it holds an array of shape {list(array.shape)}. For a stack of labelled chips, give its folder. "
        "Otherwise save one image [H, W] in each file."
    )


def _from_channels(format_name: str, array: np.ndarray, band: BandChoice) -> Source:
    """``[H, W, C]`` as real and imaginary parts, as colours, or else as bands to choose from."""
    height, width, channels = array.shape
    shape = (height, width)
    glimpse = array[:: 1 + height // _GLIMPSE_SIDE, :: 1 + width // _GLIMPSE_SIDE]
    notes: list[str] = []

    def as_complex(rows: slice, columns: slice) -> np.ndarray:
        return to_complex(array[rows, columns, 0], array[rows, columns, 1])

    def as_grey(rows: slice, columns: slice) -> np.ndarray:
        return to_grey(array[rows, columns, :3], notes)

    def one_channel(channel: int, rows: slice, columns: slice) -> np.ndarray:
        return array[rows, columns, channel]

    if band is None and _holds_complex_parts(glimpse):
        return Source(format_name, shape, as_complex)
    if band is None and _holds_colours(glimpse):
        return Source(format_name, shape, as_grey, notes=notes, radar_bands=lambda: colour_bands(array[..., :3]))
    return source_of(format_name, [Band("", shape, partial(one_channel, each)) for each in range(channels)], band)


def _holds_complex_parts(array: np.ndarray) -> bool:
    return array.shape[-1] == 2 and is_complex_part(array[..., 0]) and is_complex_part(array[..., 1])


def _holds_colours(array: np.ndarray) -> bool:
    """Whether the first three channels are 8-bit, or one image three times over."""
    if array.shape[-1] < 3:
        return False
    return array.dtype == np.uint8 or bool((array[..., :3] == array[..., :1]).all())
