"""The sea's mean power: wind, waves, slicks and fronts."""

import math

import numpy as np
from PIL import Image

from sartorch.data.simulate.maritime.grids import Array, centres, from_db, resized
from sartorch.data.simulate.maritime.rng import Rng

_STRIDE = 4  # weather is drawn this many times smaller than the scene


def sea_power(rng: Rng, size: int, roughness: float = 1) -> Array:
    """``[size, size]``, about 1. With less ``roughness`` it has fine texture and spikes less often."""
    decibels = resized(_weather(rng, size // _STRIDE), size)
    if rng.chance(0.22):
        decibels += _swell(rng, size)
    power = from_db(decibels)
    if rng.chance(0.5 * roughness):
        power *= _texture(rng, size)
    if rng.chance(0.2 * roughness):
        _add_spikes(rng, power)
    return power


def _weather(rng: Rng, side: int) -> Array:
    """Decibels, on the coarse grid."""
    decibels = rng.log_uniform(0.1, 2.2) * _wind(rng, side)
    distance, _ = rng.frame(side).from_image(*centres(side))
    decibels += rng.normal(1.2) * distance / side  # the fall-off with range
    if rng.chance(0.2):
        decibels += _streaks(rng, side)
    if rng.chance(0.15):  # a front
        decibels += rng.uniform(1, 3.5) * np.tanh(rng.log_uniform(2, 25) * _wind(rng, side))
    decibels -= np.median(decibels)
    if rng.chance(0.15):  # a slick
        off_centre = _wind(rng, side) / rng.log_uniform(0.04, 0.4)  # a band along the field's zeros
        decibels -= rng.uniform(3, 12) / (1 + off_centre**4)
    return decibels


def _wind(rng: Rng, side: int) -> Array:
    return rng.fractal(side, scales=(12 / _STRIDE, 300 / _STRIDE), persistence=0.55)


def _streaks(rng: Rng, side: int) -> Array:
    wide = math.ceil(side * math.sqrt(2))  # so that no corner is empty once it is turned
    upright = rng.field(wide, scale=rng.uniform(5, 25) / _STRIDE, stretch=rng.uniform(4, 12))
    turned = np.asarray(Image.fromarray(upright).rotate(math.degrees(rng.angle()), Image.Resampling.BILINEAR))
    start = (wide - side) // 2
    return rng.uniform(0.3, 1.5) * turned[start : start + side, start : start + side]


def _swell(rng: Rng, size: int) -> Array:
    wavelength = rng.log_uniform(5, 32)
    distance, _ = rng.frame(size).from_image(*centres(size))
    wander = 2.5 * rng.field(size, scale=2.5 * wavelength)  # radians of phase; the scale is a crest's length
    return rng.uniform(0.4, 2.2) * np.sin(math.tau / wavelength * distance + wander)


def _texture(rng: Rng, size: int) -> Array:
    """The gamma texture that makes speckle K-distributed."""
    shape = rng.log_uniform(1.5, 40)  # small is spiky
    cells = [math.ceil(size / rng.log_uniform(1.2, 6)) for _ in range(2)]
    return resized(rng.numpy.standard_gamma(shape, cells, dtype=np.float32) / shape, size)


def _add_spikes(rng: Rng, power: Array) -> None:
    """Sea spikes, from breaking waves: single pixels, weaker than the smallest ship."""
    count = rng.count(rng.log_uniform(10, 600), len(power))
    rows, columns = rng.numpy.integers(len(power), size=(2, count))
    power[rows, columns] *= from_db(rng.numpy.uniform(4, 12, count))
