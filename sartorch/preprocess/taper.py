"""Fading a chip's edges before a Fourier transform."""

import torch
from torch import Tensor

from sartorch.core.step import PixelStep


class Taper(PixelStep):
    """Hann window (apodisation): fade each chip to its own mean.

    The spectrum then describes the middle of the chip, and not the jumps between its opposite edges.

    >>> Taper()(torch.tensor([[[4.0, 0.0], [0.0, 0.0]]]))
    tensor([[[1., 1.],
             [1., 0.]]])
    """

    splits_channels = True

    def _forward(self, x: Tensor) -> Tensor:
        rows = torch.hann_window(x.shape[1], dtype=x.dtype, device=x.device)
        columns = torch.hann_window(x.shape[2], dtype=x.dtype, device=x.device)
        window = rows[:, None] * columns
        return torch.lerp(x.mean((1, 2), keepdim=True), x, window)
