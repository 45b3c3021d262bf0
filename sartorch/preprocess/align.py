"""Centring chips by cross-correlation."""

import torch
from torch import Tensor

from sartorch.core.checks import whole
from sartorch.core.step import PixelStep
from sartorch.preprocess.crop import windows


class Align(PixelStep):
    """Shift each chip by whole pixels to where it correlates best with the mean of the aligned training chips.

    Args:
        max_shift: The largest shift along each axis.

    >>> dots = torch.zeros(3, 9, 9)
    >>> dots[:2, 4, 4] = dots[2, 5, 3] = 1
    >>> Align().fit_transform(dots)[:, 4, 4]
    tensor([1., 1., 1.])
    """

    needs_fit = True
    template: Tensor

    def __init__(self, max_shift: int = 8) -> None:
        super().__init__()
        self.max_shift = whole("max_shift", max_shift, 0)
        self._declare("template")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.template = x.mean(0)
        for _ in range(2):
            self.template = torch.stack([self._forward(c).sum(0) for c in x.split(self._chunk_rows(x))]).sum(0) / len(x)

    def _forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[1], x.shape[2]
        reach = min(self.max_shift, (min(height, width) - 1) // 2)
        lags = torch.arange(-reach, reach + 1, device=x.device)
        pattern = torch.fft.rfft2((self.template - self.template.mean()).flip(0, 1).roll([1, 1], [0, 1]))
        match = torch.fft.irfft2(torch.fft.rfft2(x.detach()) * pattern, s=[height, width])
        match = match.index_select(1, lags % height).index_select(2, lags % width).flatten(1)
        # Of lags that tie within rounding, as they can for binary chips, the shortest wins.
        tied = match >= match.amax(1, keepdim=True) - 1e-5 * match.abs().amax(1, keepdim=True)
        best = torch.where(tied, (lags[:, None] ** 2 + lags**2).flatten(), 1 << 30).argmin(1)
        return windows(
            x, lags[torch.div(best, len(lags), rounding_mode="floor")], lags[best % len(lags)], height, width
        )
