"""The ways in which the page turns amplitude into grey."""

import math

import numpy as np

from sartorch.core.checks import check_choice

STRETCHES = ("balanced", "peaks", "shadow")
_CLUTTER_GREY = 0.2  # of white, for the median under the balanced stretch
_SCREEN_GAMMA = 1.8  # without it, decibels glare


def stretched(amplitude: np.ndarray, stretch: str, sample: np.ndarray | None = None) -> np.ndarray:
    """Return amplitude as 8-bit grey, whatever its gain. Zeros are padding, and count for nothing.

    ``balanced`` bends the scale until the clutter is dark grey, and saturates a thousandth of the pixels. ``peaks`` is
    linear up to the brightest pixel, and ``shadow`` is in decibels over the range of the clutter. The levels are those
    of ``sample`` if that is given, so that the tiles of a scene match.
    """
    check_choice("The stretch", stretch, STRETCHES)
    sample = amplitude if sample is None else sample
    brightness = _brightness(amplitude, stretch, sample[sample > 0].astype(np.float64))
    return (255 * brightness.clip(0, 1)).round().astype(np.uint8)


def _brightness(amplitude: np.ndarray, stretch: str, lit: np.ndarray) -> np.ndarray:
    if not len(lit) or lit.min() == lit.max():
        return (amplitude > 0) / 2
    if stretch == "peaks":
        return amplitude / lit.max()
    dark, median, bright, white = np.percentile(lit, [1, 50, 98, 99.9])
    if stretch == "shadow" and bright > dark:
        return (np.log(amplitude.clip(dark, bright) / dark).clip(0) / math.log(bright / dark)) ** _SCREEN_GAMMA
    exponent = math.log(_CLUTTER_GREY) / math.log(min(median / white, _CLUTTER_GREY))
    return (amplitude / white).clip(0, 1) ** exponent
