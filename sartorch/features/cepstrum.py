"""The real 2-D cepstrum."""

import torch
from torch import Tensor

from sartorch.core.step import PixelStep


def squared_magnitude(spectrum: Tensor) -> Tensor:
    """``|z|²``, which costs a fraction of ``abs``."""
    squares = torch.view_as_real(spectrum).square()
    return squares[..., 0] + squares[..., 1]


def floored_log(power: Tensor) -> Tensor:
    """The logarithm of ``[N, H, W]`` with a floor 140 dB under each sample's peak, so that a gain only adds to it."""
    floor = (1e-14 * power.amax((1, 2), keepdim=True)).clamp_min(1e-30)
    return torch.maximum(power, floor).log_()


class Cepstrum(PixelStep):
    """The inverse Fourier transform of ``ln |X(u, v)|``: ``[N, H, W]`` to the same shape, the origin at ``[0, 0]``.

    An image's gain changes the value at the origin and no other.

    >>> impulse = torch.zeros(1, 2, 2)
    >>> impulse[0, 0, 0] = torch.e
    >>> Cepstrum()(impulse)
    tensor([[[1., 0.],
             [0., 0.]]])
    """

    def _forward(self, x: Tensor) -> Tensor:
        logarithm = floored_log(squared_magnitude(torch.fft.rfft2(x))).mul_(0.5 / (x.shape[1] * x.shape[2]))
        # The cepstrum is real and point-symmetric, so only its upper half is transformed.
        upper = torch.fft.irfft(torch.fft.ihfft(logarithm, dim=1, norm="forward"), x.shape[2], norm="forward")
        return torch.cat([upper, upper[:, 1 : (x.shape[1] + 1) // 2].flip(1, 2).roll(1, 2)], 1)
