"""The real 2-D cepstrum."""

import torch
from torch import Tensor

from sartorch.core import numerics
from sartorch.core.step import PixelStep


def squared_magnitude(spectrum: Tensor) -> Tensor:
    """``|z|²``, which costs a fraction of ``abs``."""
    real_squared, imaginary_squared = torch.view_as_real(spectrum).square().unbind(-1)
    return real_squared + imaginary_squared


def floored_log(power: Tensor) -> Tensor:
    """The logarithm of ``[N, H, W]`` with a floor 140 dB under each sample's peak, so that a gain only adds to it."""
    resolved = 1e-14  # the square of float32's precision: a power that is lower against the peak is rounding error
    floor = (resolved * power.amax((1, 2), keepdim=True)).clamp_min(numerics.TINY)
    return torch.maximum(power, floor).log_()


class Cepstrum(PixelStep):
    """Real 2-D cepstrum, the inverse Fourier transform of ``ln |X(u, v)|``: ``[N, H, W]`` to the same shape.

    The origin is at ``[0, 0]``. An image's gain changes the value there and no other.

    >>> impulse = torch.zeros(1, 2, 2)
    >>> impulse[0, 0, 0] = torch.e
    >>> Cepstrum()(impulse)
    tensor([[[1., 0.],
             [0., 0.]]])
    """

    splits_channels = True
    chunk_values = 1 << 21  # four times the usual, since each call of an FFT plans it anew

    def _forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[1], x.shape[2]
        logarithm = floored_log(squared_magnitude(torch.fft.rfft2(x)))
        # One pass halves the power's logarithm to the magnitude's, and normalises the inverse transforms below.
        logarithm.mul_(0.5 / (height * width))
        # The cepstrum is real and point-symmetric, so only its upper half is transformed.
        upper = torch.fft.ihfft(logarithm, dim=1, norm="forward")
        upper = torch.fft.irfft(upper, width, norm="forward")
        rows = upper.shape[1]
        mirrored = upper[:, 1 : (height + 1) // 2].flip(1, 2)
        out = x.new_empty(x.shape)
        out[:, :rows] = upper
        out[:, rows:, :1] = mirrored[:, :, -1:]
        out[:, rows:, 1:] = mirrored[:, :, :-1]
        return out
