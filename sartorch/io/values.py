"""From stored pixel values to amplitude: scaling, fill values, and telling amplitude, power and dB apart."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sartorch.errors import InputError

SCALES = ("auto", "amplitude", "power", "db")
_REMEDY = "--scale amplitude|power|db (data.scale in training)"

# The limits from here on are rules of thumb.
_UNDERSHOOT_PEAK = 5  # amplitude has a long upper tail: its peak is over this many times its median
_DB_MIN_SPREAD = 8  # speckle alone spreads decibels further than this
_POWER_LIMIT = 1  # calibrated power lies mostly this close to zero

DB_LIMIT = 150  #: decibels lie this close to zero
_ROUGHEST = 10  # dB between neighbours in the median; speckle of one look has 4.8
_BYTE_STEP = 40 / 255  # dB; 8-bit products span from 25 to 50

HUGE_FILL = 1e20  #: no measurement is so large; NetCDF's default fill is 9.97e36
_SENTINELS = (  # the customary fill values
    *(-(2**31), -999_999, -99_999, -32_768, -32_767, -9999, -999),
    *(9999, 32_767, 65_535, 99_999, 999_999, 2**32 - 1),
)
_LONGEST_TARGET = 48  # pixels; a longer patch of exactly 0 dB is fill
_MIN_AT_EDGE = 8  # and so is one of this many pixels at the image's edge

# For the floor that noise subtraction leaves.
_MIN_FLOOR_PIXELS = 20
_FLOOR_EXCESS = 20  # times as many pixels have the floor's value as have the next
_FLOOR_DEPTH = 0.25  # the floor's amplitude is under this share of its neighbours'


class Packing(NamedTuple):
    """How a file stores its values: a physical one is ``stored × gain + offset``, or ten to that power."""

    gain: float = 1.0
    offset: float = 0.0
    fills: tuple[float, ...] = ()  #: the stored values that mark no data
    valid: tuple[float, float] = (-math.inf, math.inf)  #: as do those outside this range
    is_log10: bool = False

    def is_scaled(self) -> bool:
        """Return whether there is a gain or an offset."""
        return self.gain != 1 or self.offset != 0

    def unpack(self, stored: np.ndarray, has_data: np.ndarray | None = None) -> np.ndarray:
        """Convert stored values to physical ones, NaN where there is no data. Unchanged values keep their type."""
        marks = [] if has_data is None else [has_data]
        values = stored
        with np.errstate(over="ignore"):
            marks += [stored != fill for fill in self.fills]
            if any(map(math.isfinite, self.valid)) and stored.dtype.kind != "c":
                marks += [stored >= self.valid[0], stored <= self.valid[1]]
            if self.is_scaled():
                values = values * np.float32(self.gain) + np.float32(self.offset)
            if self.is_log10:
                values = np.power(np.float32(10), values)
        has_data = np.logical_and.reduce(marks) if marks else None
        return values if has_data is None or has_data.all() else np.where(has_data, values, np.float32("nan"))


def cf_packing(attributes: Mapping[str, Any], dtype: np.dtype) -> Packing:
    """Read the packing of values stored as ``dtype`` from attributes of the CF conventions (2.5.1 and 8.1)."""

    def numbers(name: str, *default: float) -> list[float]:
        return _numbers(name, attributes[name]) if name in attributes else list(default)

    gain, offset = numbers("scale_factor", 1)[0], numbers("add_offset", 0)[0]
    limits = numbers("valid_range") or numbers("valid_min", -math.inf) + numbers("valid_max", math.inf)
    stated = [attributes[name] for name in ("valid_range", "valid_min", "valid_max") if name in attributes]
    are_floats = any("." in each if isinstance(each, str) else np.asarray(each).dtype.kind == "f" for each in stated)
    if dtype.kind in "iu" and gain != 0 and are_floats:  # the limits are then of the physical values
        limits = sorted((limit - offset) / gain for limit in limits)
    fills = numbers("_FillValue") + numbers("missing_value")
    if dtype.kind == "u":  # with `_Unsigned`, the attributes are of the signed type
        limits[-1], *fills = (value % 256**dtype.itemsize if value < 0 else value for value in (limits[-1], *fills))
    return Packing(gain, offset, tuple(fills), (limits[0], limits[-1]))


def _numbers(name: str, attribute: Any) -> list[float]:
    """Return an attribute's numbers, given a number, an array, or text as GDAL gives either."""
    text = attribute.decode(errors="replace") if isinstance(attribute, bytes) else attribute
    try:
        words = re.split(r"[\s,]+", text.strip("{}[] ")) if isinstance(text, str) else np.ravel(text).real
        return [float(word) for word in words]
    except (TypeError, ValueError):
        raise InputError(f"its {name} is {attribute!r}, which is not a number. Correct that attribute.") from None


def infer_scale(sample: np.ndarray, notes: list[str], named_power: bool = False) -> str:
    """Guess the scale from a sample of an image's stored values, and add a note of the guess.

    With ``named_power``, the band's name says that fractions which are not dB are power.
    """
    if sample.dtype.kind in "buc":  # Boolean, unsigned or complex
        return "amplitude"
    has_data = (np.abs(sample) < HUGE_FILL) & (sample != 0)
    values = sample[has_data].astype(np.float64)
    if values.size == 0 or values.min() > 0:
        has_fractions = (values != values.round()).any()
        if has_fractions and named_power:
            return "power"
        if has_fractions:
            notes.append(f"floating-point pixels are read as amplitude. To confirm or change that, give {_REMEDY}.")
        return "amplitude"
    low, median, high = np.percentile(values, (1, 50, 99))
    if named_power and max(-low, median) < _POWER_LIMIT:  # subtracting noise leaves some negative
        return "power"
    barely_negative = median > 0 and -values.min() < median  # as resampling or denoising leaves amplitude
    if barely_negative and values.max() > _UNDERSHOOT_PEAK * median:
        notes.append(f"a few negative pixels are read as amplitude 0. To confirm or change that, give {_REMEDY}.")
        return "amplitude"
    if low > -DB_LIMIT and high < DB_LIMIT and (high - low > _DB_MIN_SPREAD or high < 0):
        notes.append(f"pixels are read as dB, because some are negative. To confirm or change that, give {_REMEDY}.")
        return "db"
    raise InputError(
        f"its values, {values.min():.4g} to {values.max():.4g}, are neither amplitude nor plainly dB. Mark missing "
        f"pixels as NaN or nodata, or say what they are with {_REMEDY}."
    )


def to_amplitude(values: np.ndarray, scale: str) -> np.ndarray:
    """Convert values to float32 amplitude, NaN where there is no data. 8-bit amplitude stays so, to save memory."""
    if values.dtype == np.uint8 and scale == "amplitude":
        return np.require(values, requirements=["C", "O", "W"])  # a copy, unless it was read just now
    with np.errstate(over="ignore", invalid="ignore"):
        if values.dtype.kind == "c":
            return _without_fill(np.abs(values).astype(np.float32, order="C"))
        if scale == "db":
            exponent = values.astype(np.float32, order="C") / 20  # dB = 20 log10(amplitude)
            return _without_fill(np.power(np.float32(10), exponent))
        linear = _without_fill(np.array(values, np.float32, order="C"))
        np.maximum(linear, 0, out=linear)
        return np.sqrt(linear) if scale == "power" else linear


def to_complex64(values: np.ndarray) -> np.ndarray:
    """Convert complex values to complex64, NaN where there is no data."""
    if values.dtype.kind != "c":
        raise InputError("it has no phase, which is needed. Give single-look complex data.")
    return _without_fill(np.array(values, np.complex64, order="C"))


def _without_fill(values: np.ndarray) -> np.ndarray:
    """Replace infinite values and huge fill values by NaN, in place."""
    values[np.abs(values) >= HUGE_FILL] = np.nan
    return values


def decibel_packing(sample: np.ndarray, notes: list[str], bytes_too: bool) -> Packing | None:
    """Guess the step of dB values that are stored in steps other than 1 dB with no scale tag, and add a note.

    Speckle shows both that they are, and the step. The result is None for values that can be dB as they are.
    """
    if sample.dtype.kind not in "iuf":
        return None
    sample = sample[:: 1 + sample.size // (1 << 18)].astype(np.float64)
    values = np.where((sample == 0) | np.isin(sample, _SENTINELS) | (np.abs(sample) > 1e9), np.nan, sample)
    steps = np.abs(np.diff(values))
    if not np.isfinite(steps).any():
        return None
    roughness = np.nanmedian(steps)
    low, median, high = np.nanpercentile(values, [5, 50, 99.99])
    is_bytes = low > 0 and np.nanmax(values) <= 255 and not np.any(values % 1 > 0)
    if (roughness <= _ROUGHEST and median > -DB_LIMIT and high < DB_LIMIT) or (is_bytes and not bytes_too):
        return None
    if is_bytes:
        packing = Packing(_BYTE_STEP)
    else:
        excess = max(roughness / _ROUGHEST, (high - low) / DB_LIMIT, -median / DB_LIMIT, 1)
        gain = 10.0 ** -np.ceil(np.log10(excess))
        packing = Packing(gain, -gain * median if gain * high > DB_LIMIT else 0)  # an offset is a mere gain
    notes.append(
        f"its values are too large for dB, and are read as steps of {packing.gain:.2g} dB. If the step is another, "
        "state it in the file, as with `gdal_translate -a_scale STEP -a_offset DB_AT_ZERO`."
    )
    return packing


def zero_fill(
    read: Callable[[slice, slice], np.ndarray], shape: tuple[int, int], rows: slice, columns: slice
) -> np.ndarray:
    """Return which pixels of a window in dB are the zeros that SNAP writes outside the swath. They would look bright.

    A target can have exactly 0 dB too, above all in whole numbers. So the patches' sizes decide, whatever the window.
    """
    from scipy import ndimage

    height, width = shape
    top, bottom = max(0, rows.start - _LONGEST_TARGET), min(height, rows.stop + _LONGEST_TARGET)
    left, right = max(0, columns.start - _LONGEST_TARGET), min(width, columns.stop + _LONGEST_TARGET)
    patches, count = ndimage.label(read(slice(top, bottom), slice(left, right)) == 0)
    is_fill = np.zeros(count + 1, bool)
    for label, (down, across) in enumerate(ndimage.find_objects(patches), 1):
        sides = down.stop - down.start, across.stop - across.start
        at_edge = 0 in (top + down.start, left + across.start, height - top - down.stop, width - left - across.stop)
        is_fill[label] = max(sides) > _LONGEST_TARGET or (at_edge and np.prod(sides) >= _MIN_AT_EDGE)
    return is_fill[patches[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]]


def sentinels_for(sample: np.ndarray) -> tuple[float, ...]:
    """Return the customary fill values that lie far beyond a sample's other values.

    In whole numbers a bright target may be clipped at one, so there a positive one must fill a long run of pixels.
    """
    if sample.dtype.kind not in "iuf" or sample.dtype.itemsize == 1:
        return ()
    thinned = sample[:: 1 + sample.size // (1 << 18)].astype(np.float64)
    others = np.abs(thinned[(np.abs(thinned) < HUGE_FILL) & ~np.isin(thinned, _SENTINELS)])
    if others.size == 0:
        return ()
    far = [value for value in _SENTINELS if abs(value) > (10 if value > 0 else 2) * np.percentile(others, 99)]
    if sample.dtype.kind == "u":
        far = [value for value in far if value > 0]
    has_fractions = bool(np.any(others % 1 > 0))
    return tuple(value for value in far if value < 0 or has_fractions or _has_long_run(thinned == value))


def without_sentinels(sentinels: tuple[float, ...], values: np.ndarray) -> np.ndarray:
    """Replace unmarked fill values by NaN. Only those within the values' range are looked for."""
    if values.size == 0:
        return values
    low, high = (float(extreme.reduce(values, None)) for extreme in (np.fmin, np.fmax))
    return Packing(fills=tuple(value for value in sentinels if low <= value <= high)).unpack(values)


def _has_long_run(marks: np.ndarray) -> bool:
    edges = np.flatnonzero(np.diff(np.pad(marks, [(0, 0), (1, 1)]).ravel()))
    return bool(np.any(edges[1::2] - edges[::2] > _LONGEST_TARGET)) or bool(marks[:, [0, -1]].mean() > 0.1)


def noise_floor(amplitude: np.ndarray) -> tuple[float, float] | None:
    """Return the tiny value that noise subtraction left in place of negative ones, and the level of the noise.

    ``amplitude`` is a sample of whole rows. None if it shows no such floor.
    """
    if amplitude.dtype.kind != "f":
        return None
    positive = amplitude[amplitude > 0]
    if positive.size == 0 or (floor := positive.min()) == positive.max() or float(floor).is_integer():
        return None
    at_floor = amplitude == floor
    at_next = positive == positive[positive > floor].min()
    if at_floor.sum() < max(_MIN_FLOOR_PIXELS, _FLOOR_EXCESS * at_next.sum()):
        return None
    neighbours = amplitude[:, 1:][at_floor[:, :-1]]
    neighbours = neighbours[neighbours > floor]
    if neighbours.size == 0:
        return None
    level = float(np.median(neighbours))
    return (float(floor), level) if floor < _FLOOR_DEPTH * level else None
