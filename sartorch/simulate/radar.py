"""The radar and the ground: pixel spacing, the point spread function (PSF), and the echoes of grass and woods.

Amplitudes are against a plain scatterer's 0.8. Textures are log-normal: the factor before each is the standard
deviation of the amplitude's logarithm. The values are plausible, and come from no measurement.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from sartorch.data.noise import speckle

SPACING = 0.2  #: metres a pixel, as in MSTAR
WAVELENGTH = 0.031  #: metres, at MSTAR's 9.6 GHz
_GRASS = 0.16
_TUFTS = 0.2  # the texture of grass
_RECEIVER_NOISE = 0.04
_WOOD_SHADOW = 30  # pixels


def focus(reflectivity: Tensor) -> Tensor:
    """Form the complex image by convolution with the PSF of a tapered band. Power is kept."""
    height, width = reflectivity.shape[-2:]
    transfer_function = _taper(height)[:, None] * _taper(width)
    return torch.fft.ifft2(torch.fft.fft2(reflectivity) * transfer_function)


def _taper(length: int) -> Tensor:
    """Return a generalised Hamming window over the band along one axis, with a mean square of 1.

    The values are plausible for an image that is oversampled and tapered, as MSTAR's are. They are not MSTAR's own.
    """
    frequency = torch.fft.fftfreq(length) / 0.8  # the band fills 80% of the spectrum, and is now from -0.5 to 0.5
    in_band = frequency.abs() <= 0.5
    raised_cosine = 0.62 + 0.38 * torch.cos(2 * math.pi * frequency)
    weights = torch.where(in_band, raised_cosine, 0)
    return weights / weights.square().mean().sqrt()


def grass(count: int, size: int, rng: torch.Generator) -> Tensor:
    """Return the mean amplitude ``[count, size, size]`` of the ground in as many chips."""
    tufts = _TUFTS * _texture((count, size, size), rng, scale=8)
    levels = 0.2 * torch.randn(count, 1, 1, generator=rng)  # from one chip to the next
    return _GRASS * (tufts + levels).exp()


def landscape(size: int, rng: torch.Generator) -> Tensor:
    """Return the mean amplitude ``[size, size]`` of fields, of woods, and of the shadows behind the woods."""
    shape = (1, size, size)
    woodland = _texture(shape, rng, scale=160)
    ragged_edge = 0.5 * _texture(shape, rng, scale=20)
    is_wood = woodland + ragged_edge > 1.1

    plots = 0.25 * _texture(shape, rng, scale=200)
    tufts = _TUFTS * _texture(shape, rng, scale=8)
    fields = _GRASS * (plots + tufts).exp()
    # The radar is at the bottom, so a wood hides the pixels just above it.
    hidden = pad(is_wood, (0, 0, 0, _WOOD_SHADOW)).unfold(1, _WOOD_SHADOW + 1, 1).any(3)
    lit_fields = fields.masked_fill(hidden, 0)

    crowns = 0.6 * _texture(shape, rng, scale=7)
    trees = 1.6 * _GRASS * crowns.exp()
    return torch.where(is_wood, trees, lit_fields)[0]


def ground_echoes(amplitude: Tensor, rng: torch.Generator) -> Tensor:
    """Draw complex speckle from ground of this mean amplitude, with the receiver's noise added in power."""
    with_noise = (amplitude.square() + _RECEIVER_NOISE**2).sqrt()
    return with_noise * speckle(tuple(amplitude.shape), rng)


def _texture(shape: tuple[int, int, int], rng: torch.Generator, scale: int) -> Tensor:
    """Draw a smooth random field of about unit variance, with features of ``scale`` pixels."""
    count, height, width = shape
    # Two more samples each way leave something to interpolate between, even if the scale is larger than the image.
    coarse = torch.randn(count, 1, height // scale + 2, width // scale + 2, generator=rng)
    return interpolate(coarse, size=(height, width), mode="bicubic")[:, 0]
