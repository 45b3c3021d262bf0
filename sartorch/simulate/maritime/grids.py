"""Square arrays of pixels, frames of reference on them, and random numbers and fields from one seed.

A pixel's centre is half a pixel from its corner.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from PIL import Image

Array = NDArray[np.floating]
Mask = NDArray[np.bool_]
Range = tuple[float, float]
Values = TypeVar("Values", float, Array)
Option = TypeVar("Option")

_NEPERS_A_DB = math.log(10) / 10
_LACUNARITY = 2.5  # the ratio between the scales of fractal noise's octaves


class Frame(NamedTuple):
    """Axes at ``x, y``: *along* is ``angle`` radians from the x axis toward the y axis, *across* a right angle more."""

    x: float
    y: float
    angle: float

    def to_image(self, along: Values, across: Values) -> tuple[Values, Values]:
        """Return the ``x, y`` of points in this frame."""
        cos = math.cos(self.angle)
        sin = math.sin(self.angle)
        return self.x + along * cos - across * sin, self.y + along * sin + across * cos

    def from_image(self, x: Values, y: Values) -> tuple[Values, Values]:
        """Return the ``along, across`` of points in the image."""
        cos = math.cos(self.angle)
        sin = math.sin(self.angle)
        return (x - self.x) * cos + (y - self.y) * sin, (y - self.y) * cos - (x - self.x) * sin

    def moved(self, along: float, across: float, turn: float = 0) -> "Frame":
        """Return the frame at a point of this one, turned by ``turn`` radians."""
        return Frame(*self.to_image(along, across), self.angle + turn)

    def rectangle(self, along: Range, across: Range) -> list[tuple[float, float]]:
        """Return the ``x, y`` of the corners of a rectangle that is upright in this frame."""
        return [self.to_image(along[end], across[side]) for end, side in ((0, 0), (1, 0), (1, 1), (0, 1))]


def centres(size: int) -> tuple[Array, Array]:
    """Return the pixels' ``x`` as a row and their ``y`` as a column."""
    steps = np.arange(size, dtype=np.float32) + 0.5
    return steps[None, :], steps[:, None]


def inside(x: Array, y: Array, size: int) -> Mask:
    """Return which points are in the image."""
    return (x >= 0) & (x < size) & (y >= 0) & (y < size)


def values_at(image: NDArray, x: Array, y: Array) -> NDArray:
    """Return the pixels under those of the points that are in the image."""
    shown = inside(x, y, len(image))
    return image[y[shown].astype(int), x[shown].astype(int)]


def resized(values: Array, size: int, method: Image.Resampling = Image.Resampling.BILINEAR) -> Array:
    """Stretch ``values`` to ``[size, size]``."""
    if values.shape == (size, size):
        return values
    return np.array(Image.fromarray(values.astype(np.float32, copy=False)).resize((size, size), method))


def from_db(decibels: Values) -> Values:
    """Convert decibels to a ratio of powers."""
    if isinstance(decibels, np.ndarray):
        return np.exp(decibels * _NEPERS_A_DB)
    return math.exp(decibels * _NEPERS_A_DB)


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
        """Draw a whole number from ``low`` to ``high``, both included."""
        return int(self.numpy.integers(low, high, endpoint=True))

    def normal(self, sigma: float) -> float:
        return self.numpy.normal(0, sigma)

    def log_normal(self, sigma: float) -> float:
        """Draw a number about 1, whose logarithm has the standard deviation ``sigma``."""
        return math.exp(self.normal(sigma))

    def sign(self) -> int:
        return 1 if self.chance(0.5) else -1

    def angle(self) -> float:
        return self.uniform(0, math.tau)

    def choice(self, weights: Mapping[Option, float]) -> Option:
        """Draw one of the keys, as often as its value says."""
        odds = np.array(list(weights.values()))
        return list(weights)[self.numpy.choice(len(odds), p=odds / odds.sum())]

    def count(self, mean: float, size: float) -> int:
        """Draw a Poisson count of things in a square of ``size``, if ``mean`` of them lie in one of 512."""
        return int(self.numpy.poisson(mean * size**2 / 512**2))

    def pixels(self, mean: float, size: int) -> NDArray[np.int64]:
        """Draw the rows and the columns ``[2, P]`` of as many pixels as ``count`` gives."""
        return self.numpy.integers(size, size=(2, self.count(mean, size)))

    def frame(self, size: int) -> Frame:
        """Draw a frame anywhere in the image, facing any way."""
        return Frame(self.uniform(0, size), self.uniform(0, size), self.angle())

    def noise(self, *shape: int) -> Array:
        """Draw independent standard normal values."""
        return self.numpy.standard_normal(shape, dtype=np.float32)

    def field(self, size: int, scale: float, stretch: float = 1) -> Array:
        """Draw value noise of about unit variance, with features ``scale`` high and ``stretch`` times as wide."""
        rows = size / max(scale, 1)
        columns = size / max(scale * stretch, 1)
        coarse = Image.fromarray(self.noise(math.ceil(rows) + 2, math.ceil(columns) + 2))
        return np.array(coarse.resize((size, size), Image.Resampling.BICUBIC, box=(1, 1, columns + 1, rows + 1)))

    def patch(self, shape: tuple[int, ...], scale: float) -> Array:
        """Draw a ``field`` of any height and width."""
        return self.field(max(*shape, 1), scale)[: shape[0], : shape[1]]

    def fractal(self, size: int, scales: Range, persistence: float) -> Array:
        """Draw fractal noise of about unit variance over ``scales``, each octave ``persistence`` times the last."""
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
