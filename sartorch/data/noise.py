"""Complex Gaussian noise: speckle, and receiver noise at a chosen signal-to-noise ratio."""

import math

import torch
from torch import Tensor

from sartorch.core.channels import mean_channel
from sartorch.preprocess import Otsu


def speckle(shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
    """Draw circular Gaussian samples of unit power, whose amplitude is Rayleigh."""
    parts = torch.randn(*shape, 2, generator=rng) * math.sqrt(0.5)  # real and imaginary, with half the power each
    return torch.view_as_complex(parts)


def add_noise(image: Tensor, snr: float, rng: torch.Generator) -> Tensor:
    """Add complex Gaussian noise to a chip, ``snr`` dB under the mean power of the target's area.

    That area is what Otsu's threshold keeps of the smoothed image. All channels get noise of one power.
    """
    image = image if image.is_complex() else image.float()
    power = mean_channel(image.abs().square()[None])[0]
    area = Otsu(sigma=1.5)(power.sqrt()[None])[0]  # smoothed against speckle
    signal_power = (power * area).sum() / area.sum().clamp_min(1)
    noise_power = signal_power / 10 ** (snr / 10)
    noise = noise_power.sqrt() * speckle(tuple(image.shape), rng)
    return image + noise if image.is_complex() else (image + noise).abs()
