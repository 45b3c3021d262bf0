"""Telling whether a scene is amplitude, power or dB: from its values, its names and the shape of its speckle.

Speckle in power is gamma-distributed, and its cube root is nearly symmetric at any number of looks (Wilson and
Hilferty). So the exponent that makes the stored values symmetric is about a third for power, twice that for amplitude,
and far over one for dB. It is measured within small windows, where the ground's own texture counts least.
"""

import math
from typing import NamedTuple

import numpy as np

from sartorch.io.bands import scale_in
from sartorch.io.values import HUGE_FILL, infer_scale

_SIDE = 4  # pixels of a window; the sample of a large image is strips of so many rows
_FEWEST_WINDOWS = 100
_FEWEST_FOR_POWER = 500  # a chip may be all buildings, whose amplitude is as skewed
_MOST_WINDOWS = 20_000
_WINDOWS_FOR_DB = 2000  # whose exponent lies far from the others
_SMOOTH_SHARE = 0.7  # of the windows; the rougher ones hold targets and edges
_MOST_COUNTS = 65_535

# These limits are empirical. docs/data.md has what they give on real and simulated scenes.
_RANGES = {"power": (0.2, 0.42), "amplitude": (0.48, 1.15), "db": (1.45, math.inf)}
_SLACK = 0.06  # by which two standard errors of the exponent may pass the range that it lies in
_DENOISED_AMPLITUDE = 0.65  # its least exponent, since subtracting noise raises that of power to 0.6
_TEXTURED_POWER = 0.34  # its greatest, since texture lowers that of amplitude to 0.35
_EVEN_GROUND = 0.55  # its greatest `_texture`
_HIDDEN_SPECKLE = 0.8  # the `_texture` from which speckle is too weak to tell by


class Judgement(NamedTuple):
    """What a scene's stored values are."""

    scale: str | None  #: ``amplitude``, ``power`` or ``db``; None where there is doubt
    is_by_speckle: bool = False  #: the values alone would allow another scale


def judge_scale(sample: np.ndarray, band_name: str, file_name: str, named_power: bool) -> Judgement:
    """Judge a sample of whole rows of an image whose format does not state its scale."""
    if sample.dtype.kind in "bc":
        return Judgement("amplitude")
    thinned = sample[:: 1 + sample.size // (1 << 16)]
    values = thinned[(np.abs(thinned) < HUGE_FILL) & (thinned != 0)].astype(np.float64)
    is_whole = np.allclose(3 * values, np.rint(3 * values), 1e-6, 0)  # or the means of three colours
    if values.size and is_whole and _is_surely_db(sample - 2 * min(values.min(), 0)):
        return Judgement("db", is_by_speckle=True)
    if (plain := infer_scale(sample, [], named_power)) != "amplitude":
        return Judgement(plain)
    if is_whole and len(np.unique(values)) > 16 and not np.any(np.sqrt(np.abs(values)) % 1 > 0):  # squared counts
        return Judgement("power")
    if is_whole and values.max(initial=0) <= _MOST_COUNTS:
        return Judgement("amplitude")
    if named := scale_in(band_name):
        return Judgement(named)
    by_speckle = scale_by_speckle(sample)
    return Judgement(by_speckle or scale_in(file_name), is_by_speckle=by_speckle is not None)


def _is_surely_db(sample: np.ndarray) -> bool:
    """Tell whether the speckle is that of dB beyond doubt. Whole numbers are otherwise amplitude."""
    windows, _ = _windows(sample, _WINDOWS_FOR_DB)
    if len(windows) < _FEWEST_WINDOWS:
        return False
    exponent, error = _symmetric_exponent(windows)
    return exponent > _RANGES["db"][0] and exponent - 5 * error > _RANGES["amplitude"][1]


def scale_by_speckle(sample: np.ndarray) -> str | None:
    """Return ``amplitude``, ``power`` or ``db`` for a sample of whole rows, or None if its speckle leaves doubt."""
    windows, neighbours = _windows(sample, _MOST_WINDOWS)
    if len(windows) < _FEWEST_WINDOWS:
        return None
    exponent, error = _symmetric_exponent(windows)
    least, most = exponent - 2 * error, exponent + 2 * error
    reach = max(0, 2 * error - _SLACK)
    scale = next((name for name, (low, high) in _RANGES.items() if low + reach < exponent < high - reach), None)
    if scale is None or scale == "db":
        return scale
    texture = _texture(windows, neighbours)
    if scale == "amplitude":
        is_mistakable = least < _DENOISED_AMPLITUDE and _has_floor(windows)
    else:
        is_textured = most > _TEXTURED_POWER and texture > _EVEN_GROUND
        is_mistakable = is_textured or len(windows) < _FEWEST_FOR_POWER or _may_be_a_town(windows)
    return None if is_mistakable or texture > _HIDDEN_SPECKLE else scale


def _windows(sample: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return windows ``[N, side, side]`` that have data and are neither clipped nor flat, and one near each of them."""
    down, across = (length // _SIDE for length in sample.shape)
    cut = sample[: down * _SIDE, : across * _SIDE].reshape(down, _SIDE, across, _SIDE).swapaxes(1, 2)
    rows, columns = np.divmod(np.linspace(0, down * across - 1, min(most, down * across)).astype(int), max(1, across))
    pairs = np.stack([cut[rows, columns], cut[rows, np.abs(columns - 2) % max(1, across)]]).astype(np.float64)
    pairs = pairs[:, (np.abs(pairs) < HUGE_FILL).all((0, 2, 3))].clip(0)
    windows = pairs[0]
    peaks = windows.max((1, 2))
    is_varied = (windows > 1.0001 * windows.min((1, 2), keepdims=True)).mean((1, 2)) > 0.5
    kept = is_varied & (peaks < peaks.max(initial=0))
    return windows[kept], pairs[1, kept]


def _symmetric_exponent(windows: np.ndarray) -> tuple[float, float]:
    """Return the exponent that makes the smoother windows symmetric, and its standard error."""
    roughness = _roughness(windows)
    windows = windows[roughness <= np.quantile(roughness, _SMOOTH_SHARE)]
    cube_roots = np.cbrt(windows)
    lower, upper = _skewness(cube_roots), _skewness(np.square(cube_roots))
    slope = 3 * (upper - lower).mean()
    correction = _oversampling_correction(windows)
    return correction * (1 / 3 - lower.mean() / slope), correction * lower.std() / math.sqrt(len(windows)) / slope


def _roughness(windows: np.ndarray) -> np.ndarray:
    """Return the coefficient of variation of each window's roots. Choosing windows by that favours neither scale."""
    roots = np.sqrt(windows)
    return roots.std((1, 2)) / roots.mean((1, 2))


def _skewness(windows: np.ndarray) -> np.ndarray:
    deviations = windows - windows.mean((1, 2), keepdims=True)
    return (deviations * np.square(deviations)).mean((1, 2)) / deviations.std((1, 2)) ** 3


def _oversampling_correction(windows: np.ndarray) -> float:
    """Return the factor that undoes the rise of the exponent where neighbouring pixels share their speckle.

    It follows from the squared steps between neighbours, which are twice the variance for independent pixels. That the
    root of their ratio serves was found on simulated speckle.
    """
    steps = sum(np.square(np.diff(windows, axis=axis)).mean((1, 2)) for axis in (1, 2)) / 2
    return math.sqrt(min(1, np.mean(steps / windows.var((1, 2), ddof=1)) / 2))


def _has_floor(windows: np.ndarray) -> bool:
    """Tell whether pixels pile up at the least value, as they do once noise is subtracted."""
    _, counts = np.unique(windows, return_counts=True)
    return bool(counts[0] > max(5 * counts[1], windows.size / 500))


def _may_be_a_town(windows: np.ndarray) -> bool:
    """Tell whether windows are as rough as single-look amplitude, and more unevenly so than speckle alone is."""
    usual, high = np.quantile(_roughness(windows), [0.5, 0.9])
    return bool(0.27 < usual < 0.35 and high > 1.33 * usual)


def _texture(windows: np.ndarray, neighbours: np.ndarray) -> float:
    """Return the usual step between the means of nearby windows, over the spread within them."""
    roots = np.sqrt([windows, neighbours])
    return float(np.median(np.ptp(roots.mean((2, 3)), axis=0) / np.sqrt(roots.var((2, 3)).sum(0))))
