"""The ground and the radar: texture, speckle, and the point response."""

import math

import torch
from torch import Tensor


def speckle(shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
    """Circular Gaussian samples of unit power, whose amplitude is Rayleigh."""
    return torch.view_as_complex(torch.randn(*shape, 2, generator=rng) * math.sqrt(0.5))


def texture(shape: tuple[int, int, int], grain: int, rng: torch.Generator) -> Tensor:
    """A smooth random field of about unit variance, with features of ``grain`` pixels."""
    coarse = torch.randn(shape[0], 1, shape[1] // grain + 2, shape[2] // grain + 2, generator=rng)
    return torch.nn.functional.interpolate(coarse, size=shape[1:], mode="bicubic")[:, 0]


def focus(reflectivity: Tensor) -> Tensor:
    """The complex image that a radar forms: a tapered band of 80% of the spectrum, like MSTAR's. Power is kept."""

    def taper(length: int) -> Tensor:
        frequency = torch.fft.fftfreq(length) / 0.8
        weights = (0.62 + 0.38 * torch.cos(2 * math.pi * frequency)) * (frequency.abs() <= 0.5)
        return weights / weights.square().mean().sqrt()

    height, width = reflectivity.shape[-2:]
    return torch.fft.ifft2(torch.fft.fft2(reflectivity) * (taper(height)[:, None] * taper(width)))
