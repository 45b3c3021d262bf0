"""Values that stand for no measurement, and that the file does not mark."""

from collections.abc import Callable

import numpy as np

from sartorch.io.packing import Packing

LEAST_HUGE_FILL = 1e20  #: no measurement is so large; NetCDF's default fill is 9.97e36
SENTINELS = (
    -(2**31),
    -999_999,
    -99_999,
    -32_768,
    -32_767,
    -9999,
    -999,
    9999,
    32_767,
    65_535,
    99_999,
    999_999,
    2**32 - 1,
)
_LONGEST_TARGET = 48  # pixels; a longer patch of exactly 0 dB is fill
_LEAST_AT_EDGE = 8  # and so is one of this many pixels at the image's edge

# Rules of thumb for the floor that noise subtraction leaves.
_LEAST_FLOOR_PIXELS = 20
_FLOOR_EXCESS = 20  # times as many pixels have the floor's value as have the next
_FLOOR_DEPTH = 0.25  # the floor's amplitude is under this share of its neighbours'


def zero_fill(
    read: Callable[[slice, slice], np.ndarray], shape: tuple[int, int], rows: slice, columns: slice
) -> np.ndarray:
    """Which pixels of a window in dB are the zeros that SNAP writes outside the swath, and would pass for bright.

    A target can have exactly 0 dB too, above all in whole numbers. So the patches' sizes decide, whatever the window.
    """
    from scipy import ndimage

    height, width = shape
    top = max(0, rows.start - _LONGEST_TARGET)
    left = max(0, columns.start - _LONGEST_TARGET)
    bottom = min(height, rows.stop + _LONGEST_TARGET)
    right = min(width, columns.stop + _LONGEST_TARGET)
    patches, count = ndimage.label(read(slice(top, bottom), slice(left, right)) == 0)
    is_fill = np.zeros(count + 1, bool)
    for label, (down, across) in enumerate(ndimage.find_objects(patches), 1):
        sides = down.stop - down.start, across.stop - across.start
        at_edge = 0 in (top + down.start, left + across.start, height - top - down.stop, width - left - across.stop)
        is_fill[label] = max(sides) > _LONGEST_TARGET or (at_edge and np.prod(sides) >= _LEAST_AT_EDGE)
    return is_fill[patches[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]]


def sentinels_for(sample: np.ndarray) -> tuple[float, ...]:
    """The customary fill values that lie far beyond a sample's other values.

    In whole numbers a bright target may be clipped at one, so there a positive one must fill a long run of pixels.
    """
    if sample.dtype.kind not in "iuf" or sample.dtype.itemsize == 1:
        return ()
    thinned = sample[:: 1 + sample.size // (1 << 18)].astype(np.float64)
    others = np.abs(thinned[(np.abs(thinned) < LEAST_HUGE_FILL) & ~np.isin(thinned, SENTINELS)])
    if others.size == 0:
        return ()
    far = [value for value in SENTINELS if abs(value) > (10 if value > 0 else 2) * np.percentile(others, 99)]
    if sample.dtype.kind == "u":
        far = [value for value in far if value > 0]
    has_fractions = bool(np.any(others % 1 > 0))
    return tuple(value for value in far if value < 0 or has_fractions or _has_long_run(thinned == value))


def without_sentinels(sentinels: tuple[float, ...], values: np.ndarray) -> np.ndarray:
    """With NaN in their place. Only those are looked for that the values' range takes in."""
    if values.size == 0:
        return values
    low, high = (float(extreme.reduce(values, None)) for extreme in (np.fmin, np.fmax))
    return Packing(fills=tuple(value for value in sentinels if low <= value <= high)).unpack(values)


def _has_long_run(marks: np.ndarray) -> bool:
    edges = np.flatnonzero(np.diff(np.pad(marks, [(0, 0), (1, 1)]).ravel()))
    return bool(np.any(edges[1::2] - edges[::2] > _LONGEST_TARGET)) or bool(marks[:, [0, -1]].mean() > 0.1)


def noise_floor(amplitude: np.ndarray) -> tuple[float, float] | None:
    """The tiny value that noise subtraction left in place of negative ones, and the level of the noise that remains.

    ``amplitude`` is a sample of whole rows. None if it shows no such floor.
    """
    if amplitude.dtype.kind != "f":
        return None
    positive = amplitude[amplitude > 0]
    if positive.size == 0 or (floor := positive.min()) == positive.max() or float(floor).is_integer():
        return None
    at_floor = amplitude == floor
    at_next = positive == positive[positive > floor].min()
    if at_floor.sum() < max(_LEAST_FLOOR_PIXELS, _FLOOR_EXCESS * at_next.sum()):
        return None
    neighbours = amplitude[:, 1:][at_floor[:, :-1]]
    neighbours = neighbours[neighbours > floor]
    if neighbours.size == 0:
        return None
    level = float(np.median(neighbours))
    return (float(floor), level) if floor < _FLOOR_DEPTH * level else None
