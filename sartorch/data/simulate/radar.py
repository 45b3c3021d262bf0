"""The radar: its pixel spacing and wavelength, speckle, and the point spread function (PSF)."""

import math

import torch
from torch import Tensor

SPACING = 0.2  #: metres a pixel, as in MSTAR
WAVELENGTH = 0.031  #: metres, at MSTAR's 9.6 GHz


def speckle(shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
    """Circular Gaussian samples of unit power, whose amplitude is Rayleigh."""
    parts = torch.randn(*shape, 2, generator=rng) * math.sqrt(0.5)  # real and imaginary, with half the power each
    return torch.view_as_complex(parts)


def focus(reflectivity: Tensor) -> Tensor:
    """The complex image that a radar forms: convolution with the PSF of a tapered band. Power is kept."""
    height, width = reflectivity.shape[-2:]
    transfer_function = _taper(height)[:, None] * _taper(width)
    return torch.fft.ifft2(torch.fft.fft2(reflectivity) * transfer_function)


def _taper(length: int) -> Tensor:
    """A generalised Hamming window over the band along one axis, with a mean square of 1.

    The values are plausible for an image that is oversampled and tapered, as MSTAR's are. They are not MSTAR's own.
    """
    frequency = torch.fft.fftfreq(length) / 0.8  # the band fills 80% of the spectrum, and is now from -0.5 to 0.5
    in_band = frequency.abs() <= 0.5
    raised_cosine = 0.62 + 0.38 * torch.cos(2 * math.pi * frequency)
    weights = torch.where(in_band, raised_cosine, 0)
    return weights / weights.square().mean().sqrt()
