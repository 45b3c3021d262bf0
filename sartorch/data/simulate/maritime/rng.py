"""Random numbers and random fields from one seed."""

import math
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from PIL import Image

from sartorch.data.simulate.maritime.grids import Array, Frame, Range, resized

Option = TypeVar("Option")

_LACUNARITY = 2.5  # the ratio between the scales of fractal noise's octaves


class Rng:
    """A random number generator: NumPy's, with the distributions that the simulator draws from."""

    def __init__(self, seed: int) -> None:
        self.numpy = np.random.default_rng(seed % 2**64)  # NumPy takes no negative seed, so those wrap around

    def chance(self, probability: float) -> bool:
        return self.numpy.random() < probability

    def uniform(self, low: float, high: float) -> float:
        return low + (high - low) * self.numpy.random()

    def log_uniform(self, low: float, high: float) -> float:
        return low * (high / low) ** self.numpy.random()

    def integer(self, low: int, high: int) -> int:
        """Both ends can be drawn."""
        return int(self.numpy.integers(low, high, endpoint=True))

    def normal(self, sigma: float) -> float:
        return self.numpy.normal(0, sigma)

    def log_normal(self, sigma: float) -> float:
        """A number about 1, whose logarithm has the standard deviation ``sigma``."""
        return math.exp(self.normal(sigma))

    def sign(self) -> int:
        return 1 if self.chance(0.5) else -1

    def angle(self) -> float:
        return self.uniform(0, math.tau)

    def choice(self, weights: Mapping[Option, float]) -> Option:
        """One of the keys, as often as its value says."""
        odds = np.array(list(weights.values()))
        return list(weights)[self.numpy.choice(len(odds), p=odds / odds.sum())]

    def count(self, mean: float, size: float) -> int:
        """A Poisson count of things in a square of ``size``, if ``mean`` of them lie in one of 512."""
        return int(self.numpy.poisson(mean * size**2 / 512**2))

    def frame(self, size: int) -> Frame:
        """Anywhere in the image, facing any way."""
        return Frame(self.uniform(0, size), self.uniform(0, size), self.angle())

    def noise(self, *shape: int) -> Array:
        """Independent standard normal values."""
        return self.numpy.standard_normal(shape, dtype=np.float32)

    def field(self, size: int, scale: float, stretch: float = 1) -> Array:
        """Value noise of about unit variance, whose features are ``scale`` high and ``stretch`` times as wide."""
        rows = size / max(scale, 1)
        columns = size / max(scale * stretch, 1)
        coarse = Image.fromarray(self.noise(math.ceil(rows) + 2, math.ceil(columns) + 2))
        return np.array(coarse.resize((size, size), Image.Resampling.BICUBIC, box=(1, 1, columns + 1, rows + 1)))

    def fractal(self, size: int, scales: Range, persistence: float) -> Array:
        """Fractal noise of about unit variance over ``scales``, each octave ``persistence`` times the last."""
        finest, scale = scales
        total = np.zeros((1, 1), np.float32)
        weights = [1.0]
        while True:
            # Each scale is added at the lowest resolution that holds it, which is what makes this quick.
            is_last = scale / _LACUNARITY < finest
            side = min(size, math.ceil(size / scale * _LACUNARITY))
            layer = self.field(side, scale * side / size)
            total = resized(total, side, Image.Resampling.BICUBIC) + weights[-1] * layer
            if is_last:
                return resized(total / math.hypot(*weights), size)
            weights.append(weights[-1] * persistence)
            scale /= _LACUNARITY
