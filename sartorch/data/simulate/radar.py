"""The radar: its pixel spacing and wavelength, speckle, and the point response."""

import math

import torch
from torch import Tensor

SPACING = 0.2  #: metres a pixel, as in MSTAR
WAVELENGTH = 0.031  #: metres, at MSTAR's 9.6 GHz

# The band is weighted by a raised cosine, as in Hamming's window but milder. The values are plausible for an image
# that is oversampled and tapered, as MSTAR's are. They are not MSTAR's own.
_BAND = 0.8  # the share of the spectrum that is filled
_TAPER_MEAN = 0.62
_TAPER_SWING = 0.38


def speckle(shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
    """Circular Gaussian samples of unit power, whose amplitude is Rayleigh."""
    parts = torch.randn(*shape, 2, generator=rng) * math.sqrt(0.5)  # real and imaginary, with half the power each
    return torch.view_as_complex(parts)


def focus(reflectivity: Tensor) -> Tensor:
    """The complex image that a radar forms, from a tapered band of the spectrum. Power is kept."""
    height, width = reflectivity.shape[-2:]
    response = _taper(height)[:, None] * _taper(width)
    return torch.fft.ifft2(torch.fft.fft2(reflectivity) * response)


def _taper(length: int) -> Tensor:
    """A weight for each frequency along one axis, with a mean square of 1."""
    frequency = torch.fft.fftfreq(length) / _BAND  # the band is now from -0.5 to 0.5
    in_band = frequency.abs() <= 0.5
    raised_cosine = _TAPER_MEAN + _TAPER_SWING * torch.cos(2 * math.pi * frequency)
    weights = torch.where(in_band, raised_cosine, 0)
    return weights / weights.square().mean().sqrt()
