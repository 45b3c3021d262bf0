"""Telling amplitude, power and decibels apart, and converting them to amplitude."""

import numpy as np

from sartorch.errors import InputError
from sartorch.io.decibels import DB_LIMIT
from sartorch.io.fill import LEAST_HUGE_FILL

SCALES = ("auto", "amplitude", "power", "db")
_REMEDY = "--scale amplitude|power|db (data.scale in training)"

# The limits below are rules of thumb.
_UNDERSHOOT_PEAK = 5  # amplitude has a long upper tail: its peak is over this many times its median
_DB_LEAST_SPREAD = 8  # speckle alone spreads decibels further than this
_POWER_LIMIT = 1  # calibrated power lies mostly this close to zero


def infer_scale(sample: np.ndarray, notes: list[str], named_power: bool = False) -> str:
    """The scale that a sample of an image's stored values points to. A guess adds a note.

    With ``named_power``, the band's name says that fractions which are not dB are power.
    """
    if sample.dtype.kind in "buc":  # Boolean, unsigned or complex
        return "amplitude"
    has_data = (np.abs(sample) < LEAST_HUGE_FILL) & (sample != 0)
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
    if low > -DB_LIMIT and high < DB_LIMIT and (high - low > _DB_LEAST_SPREAD or high < 0):
        notes.append(f"pixels are read as dB, because some are negative. To confirm or change that, give {_REMEDY}.")
        return "db"
    raise InputError(
        f"its values, {values.min():.4g} to {values.max():.4g}, are neither amplitude nor plainly dB. Mark missing "
        f"pixels as NaN or nodata, or say what they are with {_REMEDY}."
    )


def to_amplitude(values: np.ndarray, scale: str) -> np.ndarray:
    """float32 amplitude, NaN where there is no data. 8-bit amplitude stays 8-bit, to save memory."""
    if values.dtype == np.uint8 and scale == "amplitude":
        return np.array(values, order="C")
    with np.errstate(over="ignore", invalid="ignore"):
        if values.dtype.kind == "c":
            modulus = np.abs(values).astype(np.float32, order="C")
            return _without_fill(modulus)
        if scale == "db":
            exponent = values.astype(np.float32, order="C") / 20  # dB = 20 log10(amplitude)
            return _without_fill(np.power(np.float32(10), exponent))
        linear = _without_fill(np.array(values, np.float32, order="C"))
        np.maximum(linear, 0, out=linear)
        return np.sqrt(linear) if scale == "power" else linear


def to_complex64(values: np.ndarray) -> np.ndarray:
    """Complex values with their phase, NaN where there is no data."""
    if values.dtype.kind != "c":
        raise InputError("it has no phase, which is needed. Give single-look complex data.")
    return _without_fill(np.array(values, np.complex64, order="C"))


def _without_fill(values: np.ndarray) -> np.ndarray:
    """``values``, changed in place so that what is infinite or a huge fill value counts as no data."""
    values[np.abs(values) >= LEAST_HUGE_FILL] = np.nan
    return values
