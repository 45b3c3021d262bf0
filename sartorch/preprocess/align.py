"""Centring chips by cross-correlation."""

import torch
from torch import Tensor

from sartorch.core.channels import mean_channel
from sartorch.core.checks import MAX_SIDE, check_int
from sartorch.core.step import PixelStep
from sartorch.preprocess.crop import windows


class Align(PixelStep):
    """Registration by cross-correlation: shift each chip by whole pixels to where it best matches the template.

    Args:
        max_shift: The largest shift along each axis, in pixels.

    Attributes:
        template: The mean of the aligned training chips.

    >>> dots = torch.zeros(3, 9, 9)
    >>> dots[:2, 4, 4] = dots[2, 5, 3] = 1
    >>> Align().fit_transform(dots)[:, 4, 4]
    tensor([1., 1., 1.])
    """

    takes_channels = True
    passes_phase = True
    needs_fit = True
    template: Tensor

    def __init__(self, max_shift: int = 8) -> None:
        super().__init__()
        self.max_shift = check_int("max_shift", max_shift, 0, most=MAX_SIDE)
        self._declare("template")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        x = mean_channel(x)
        self.template = x.mean(0)
        for _ in range(2):  # each round makes the template anew, from the chips as the one before aligns them
            sums = [self._forward(chunk).sum(0) for chunk in x.split(self._chunk_rows(x))]
            self.template = torch.stack(sums).sum(0) / len(x)

    def _forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2], x.shape[-1]
        unambiguous = (min(height, width) - 1) // 2  # the correlation is circular
        reach = min(self.max_shift, unambiguous)
        lags = torch.arange(-reach, reach + 1, device=x.device)
        match = _correlation(mean_channel(x.detach()), self.template - self.template.mean())
        match = match.index_select(1, lags % height).index_select(2, lags % width)
        down, right = _best_lag(match, lags)
        return windows(x, down, right, height, width)


def _correlation(x: Tensor, pattern: Tensor) -> Tensor:
    """The circular cross-correlation of ``[N, H, W]`` with ``[H, W]``, with no lag at ``[0, 0]``."""
    reflected = pattern.flip(0, 1).roll([1, 1], [0, 1])  # through the origin, which makes a convolution of it
    spectrum = torch.fft.rfft2(x) * torch.fft.rfft2(reflected)
    return torch.fft.irfft2(spectrum, s=[x.shape[1], x.shape[2]])


def _best_lag(match: Tensor, lags: Tensor) -> tuple[Tensor, Tensor]:
    """The rows and the columns of lag at which each of ``[N, lags, lags]`` is highest.

    Of lags that tie within rounding, as they can for binary chips, the shortest wins.
    """
    match = match.flatten(1)
    tolerance = 1e-5 * match.abs().amax(1, keepdim=True)  # about a hundred times float32's precision
    tied = match >= match.amax(1, keepdim=True) - tolerance
    squared_lengths = (lags[:, None] ** 2 + lags**2).flatten()
    longer_than_any = 1 << 30
    best = torch.where(tied, squared_lengths, longer_than_any).argmin(1)
    row = torch.div(best, len(lags), rounding_mode="floor")
    column = best % len(lags)
    return lags[row], lags[column]
