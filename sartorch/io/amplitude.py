"""Telling amplitude, power and decibels apart, and converting them to amplitude."""

import numpy as np

from sartorch.errors import InputError

SCALES = ("auto", "amplitude", "power", "db")
_REMEDY = "--scale amplitude|power|db (data.scale in training)"


def infer_scale(sample: np.ndarray, notes: list[str]) -> str:
    """The scale that a sample of an image's stored values points to. A guess adds a note."""
    if sample.dtype.kind in "buc":
        return "amplitude"
    values = sample[np.isfinite(sample) & (sample != 0)].astype(np.float64)
    if values.size == 0 or values.min() > 0:
        if (values != values.round()).any():
            notes.append(f"floating-point pixels are read as amplitude. To confirm or change that, give {_REMEDY}.")
        return "amplitude"
    low, middle, high = np.percentile(values, [1, 50, 99])
    if middle > 0 and -values.min() < middle and values.max() > 5 * middle:  # undershoot of resampling or denoising
        notes.append(f"a few negative pixels are read as amplitude 0. To confirm or change that, give {_REMEDY}.")
        return "amplitude"
    if low > -150 and high < 150 and high - low > 8:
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
            out = np.abs(values).astype(np.float32, order="C")
        elif scale == "db":
            out = np.power(np.float32(10), values.astype(np.float32, order="C") / 20)
        else:
            out = np.array(values, np.float32, order="C")
            out[np.isinf(out)] = np.nan
            np.maximum(out, 0, out=out)
            return np.sqrt(out) if scale == "power" else out
    out[np.isinf(out)] = np.nan
    return out
