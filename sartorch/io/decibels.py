"""Decibels that are stored in steps other than 1 dB, with no scale tag. Speckle shows both that, and the step.

The limits are rules of thumb.
"""

import numpy as np

from sartorch.io.fill import SENTINELS
from sartorch.io.packing import Packing

DB_LIMIT = 150  #: decibels lie this close to zero
_ROUGHEST = 10  # dB between neighbours in the median; speckle of one look has 4.8
_BYTE_STEP = 40 / 255  # dB; 8-bit products span from 25 to 50
_PATCH = 32  # pixels of a row, within which the clutter is taken to be even


def decibel_packing(sample: np.ndarray, notes: list[str], bytes_too: bool) -> Packing | None:
    """What brings a sample's values to dB, if they cannot be that as they are. A guess adds a note."""
    if sample.dtype.kind not in "iuf":
        return None
    sample = sample[:: 1 + sample.size // (1 << 18)].astype(np.float64)
    values = np.where((sample == 0) | np.isin(sample, SENTINELS) | (np.abs(sample) > 1e9), np.nan, sample)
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


def has_logarithmic_speckle(sample: np.ndarray) -> bool:
    """Whether its long tail is on the dark side. That of amplitude is on the bright side, at any number of looks."""
    if sample.dtype.kind not in "iuf":
        return False
    rows = sample[:: 1 + sample.size // (1 << 15), : sample.shape[1] // _PATCH * _PATCH]
    patches = rows.reshape(-1, _PATCH).astype(np.float64)
    patches = patches[np.isfinite(patches).all(1) & (np.abs(patches).max(1) < 1e9)]
    patches = patches[(patches.max(1) < patches.max(initial=0)) & (patches.min(1) > 0) & (patches.std(1) > 1)]
    if len(patches) < 100:  # that are neither clipped nor flat
        return False
    deviations = patches - patches.mean(1, keepdims=True)
    skewness = (deviations * np.square(deviations)).mean(1) / patches.std(1) ** 3
    return bool(np.median(skewness) < -0.22)
