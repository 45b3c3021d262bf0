"""Noticing distribution shift: data on another radiometric scale than the training data."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from sartorch.core.checks import as_real

log = logging.getLogger(__name__)

# Rules of thumb for data that is still like the training data. Squaring amplitude doubles the logarithm of the spread,
# and decibels shrink it several times, so the bounds on that logarithm's ratio lie just inside a half and two.
_MOST_GAIN = 20
_LEAST_STRETCH = 0.55
_MOST_STRETCH = 1.7
_SPREAD_GUARD = 0.01  # against division by zero: a flat image has a spread of 1, whose logarithm is 0


def scale_of(images: Tensor | Sequence[Tensor]) -> Tensor:
    """Return the median level and speckle spread of ``images``, or an empty tensor if all are blank.

    An image's level is its mean magnitude, and its spread is the upper quartile over the lower.
    """
    few = images[:: max(1, len(images) // 64)]
    samples = [as_real(image.flatten()[:: 1 + image.numel() // 4096]) for image in few]  # at most so many pixels each
    if len({sample.device for sample in samples}) == 1:  # a GPU is then waited for once
        samples = list(torch.cat(samples).cpu().split([len(sample) for sample in samples]))
    scales = []
    for sample in samples:
        magnitudes = sample.cpu().nan_to_num(nan=0, posinf=0, neginf=0).abs().float()
        pixels = magnitudes[magnitudes > 0].sort().values  # those that have data
        if count := len(pixels):
            scales.append(torch.stack([pixels.mean(), pixels[3 * count // 4] / pixels[count // 4]]))
    return torch.stack(scales).median(0).values if scales else torch.empty(0, device="cpu")


@contextmanager
def unchecked_scale() -> Iterator[None]:
    """Give no warning about scale during this block, whose data is unusual on purpose."""
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def is_stretched(known: Tensor, seen: Tensor) -> bool:
    """Tell whether two results of ``scale_of`` differ in speckle as power or decibels differ from amplitude."""
    if known.numel() == 0 or seen.numel() == 0:
        return False
    stretch = math.log(float(seen[1]) + _SPREAD_GUARD) / math.log(float(known[1]) + _SPREAD_GUARD)
    return not _LEAST_STRETCH < stretch < _MOST_STRETCH


def warn_if_unlike(trained: Tensor, images: Tensor | Sequence[Tensor]) -> None:
    """Warn when ``images`` are far from the scale ``trained``, as power or decibels are from amplitude."""
    if log.disabled:
        return
    seen = scale_of(images)
    if trained.numel() == 0 or seen.numel() == 0:
        return
    (level, spread), (trained_level, trained_spread) = seen.tolist(), trained.tolist()
    if is_stretched(trained, seen) or not 1 / _MOST_GAIN < level / trained_level < _MOST_GAIN:
        log.warning(
            f"The data is on a very different scale from the training data: mean level {level:.3g} against "
            f"{trained_level:.3g}, upper over lower quartile {spread:.2f} against {trained_spread:.2f}. If it is power "
            "or dB and not amplitude, say so with --scale."
        )
