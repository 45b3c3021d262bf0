"""Noticing that a model is given data unlike its training data."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from sartorch.core.checks import as_real

log = logging.getLogger(__name__)

_SAMPLE = 64  # images looked at


def _levels(images: Tensor | Sequence[Tensor]) -> Tensor:
    """For a spread of the images: mean magnitude, and the upper over the lower quartile, which measures speckle."""
    rows = []
    for image in images[:: max(1, len(images) // _SAMPLE)]:
        pixels = image.flatten()
        pixels = as_real(pixels[:: 1 + len(pixels) // 4096]).cpu().nan_to_num(0, 0, 0).abs().float()
        pixels = pixels[pixels > 0].sort().values
        if len(pixels):
            rows.append(torch.stack([pixels.mean(), pixels[3 * len(pixels) // 4] / pixels[len(pixels) // 4]]))
    return torch.stack(rows) if rows else torch.empty(0, 2, device="cpu")


def scale_of(images: Tensor | Sequence[Tensor]) -> Tensor:
    """The median level and speckle spread of ``images``; empty if all are blank."""
    levels = _levels(images)
    return levels.median(0).values if len(levels) else levels.flatten()


@contextmanager
def unchecked_scale() -> Iterator[None]:
    """No warnings in this block, whose data is unusual on purpose."""
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def warn_if_unlike(trained: Tensor, images: Tensor | Sequence[Tensor]) -> None:
    """Warn when ``images`` are far from the scale ``trained``, as power or decibels are from amplitude."""
    seen = scale_of(images)
    if trained.numel() == 0 or seen.numel() == 0:
        return
    (level, spread), (trained_level, trained_spread) = seen.tolist(), trained.tolist()
    # Squaring amplitude doubles the logarithm of the spread, and decibels shrink it several times.
    stretch = math.log(spread + 0.01) / math.log(trained_spread + 0.01)
    if not 1 / 20 < level / trained_level < 20 or not 0.55 < stretch < 1.7:
        log.warning(
            "The data is on a very different scale from the training data: mean level %.3g against %.3g, upper over "
            "lower quartile %.2f against %.2f. If it is power or dB and not amplitude, say so with --scale.",
            *(level, trained_level, spread, trained_spread),
        )
