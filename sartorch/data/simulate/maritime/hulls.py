"""A ship's shape, and the pattern of echoes over it."""

import math
from typing import NamedTuple

import numpy as np

from sartorch.data.simulate.maritime.grids import Array, Frame, centres, from_db
from sartorch.data.simulate.maritime.rng import Rng

_RAGGEDNESS = (0.02, 0.24)  # of the beam: how far masts and cargo lay over, and gaps cut in
_RAGGED_BEAM = 16  # a wider hull is no more ragged than one of this beam


class Hull(NamedTuple):
    """A ship.

    Attributes:
        frame: At its middle, along it toward the bow.
        length: From stern to bow.
        beam: Its width.
        bow: The share of its length that tapers to the bow.
        level_db: The power of its mean amplitude, over the sea.
        is_moored: Whether it lies at a quay or beside another.
        smears: The ``x, y`` of the ends of those smears that look like parts of it.
    """

    frame: Frame
    length: float
    beam: float
    bow: float
    level_db: float
    is_moored: bool = False
    smears: tuple[tuple[float, float], ...] = ()

    def profile(self) -> tuple[Array, Array]:
        """Places along the hull from stern to bow, and its half width at each."""
        along = np.array([0, 0.07, 1 - self.bow, 1 - self.bow / 2, 1]) - 0.5
        width = np.array([0.65, 1, 1, 0.72, 0.15])  # of the beam: stern, full, full, shoulder, bow
        return along * self.length, width * self.beam / 2

    def corners(self) -> tuple[Array, Array]:
        """The ``x`` and ``y`` of the corners of its waterline."""
        along, half_width = self.profile()
        return self.frame.to_image(np.r_[along, along[::-1]], np.r_[half_width, -half_width[::-1]])

    def lattice(self, rows: int, columns: int, margin: float = 0) -> tuple[Array, Array]:
        """The ``x`` and ``y`` of points spread evenly over its oriented box, which is grown by ``margin``."""
        along = (np.arange(0.5, columns) / columns - 0.5) * (self.length + 2 * margin)
        across = (np.arange(0.5, rows) / rows - 0.5) * (self.beam + 2 * margin)
        return self.frame.to_image(along[None, :], across[:, None])


class _Deck(NamedTuple):
    """Where a hull's pixels lie on it, and a standard normal value for each."""

    along: Array
    across: Array
    from_side: Array
    from_end: Array
    texture: Array


def draw_hull(rng: Rng, power: Array, hull: Hull) -> None:
    """Put ``hull`` in ``power``, in place of what lies under it."""
    rows, columns = _window(hull)
    x, y = centres(len(power))
    along, across = hull.frame.from_image(x[:, columns], y[rows])
    ragged = _noise(rng, along.shape, scale=rng.uniform(1.5, 5))
    ragged *= rng.uniform(*_RAGGEDNESS) * min(hull.beam, _RAGGED_BEAM) / 2
    half_width = np.interp(along, *hull.profile()) + ragged
    from_side = half_width - np.abs(across)
    from_end = hull.length / 2 - np.abs(along)
    coverage = (from_side + 0.5).clip(0, 1) * (from_end + 0.5).clip(0, 1)
    on_hull = coverage > 0
    if not on_hull.any():
        return
    texture = _noise(rng, along.shape, scale=rng.log_uniform(1.2, 4))
    pattern = _pattern(rng, hull, _Deck(*(each[on_hull] for each in (along, across, from_side, from_end, texture))))
    window = power[rows, columns]
    # Squared, because it is the amplitude that grows with the share of a pixel that is covered.
    window[on_hull] += coverage[on_hull] ** 2 * (from_db(hull.level_db) * pattern - window[on_hull])


def _pattern(rng: Rng, hull: Hull, deck: _Deck) -> Array:
    """The power of the deck's pixels over the hull's level."""
    decibels = rng.uniform(2.5, 10) * deck.texture  # at the most, the hull breaks into separate scatterers
    if rng.chance(0.5):
        decibels += _fade(rng, hull, np.minimum(deck.from_side, deck.from_end))
    if rng.chance(0.35):  # echoes die away toward the bow or the stern
        from_end = 0.5 + rng.sign() * deck.along / hull.length
        decibels += rng.uniform(5, 16) * np.minimum(from_end / rng.uniform(0.25, 0.9) - 1, 0)
    if not rng.chance(0.15):  # some hulls have nothing but their texture
        decibels += _structure(rng, hull, deck.along, deck.across, deck.from_side)
    pattern = from_db(decibels * min(1, math.sqrt(hull.length / 26)))  # short hulls show their structure less
    return np.minimum(pattern / np.sqrt(pattern).mean() ** 2, from_db(11))  # only glints are stronger


def _window(hull: Hull) -> tuple[slice, slice]:
    """The rows and columns that a hull touches."""
    reach = 1 + max(_RAGGEDNESS) * min(hull.beam, _RAGGED_BEAM)
    x, y = hull.corners()
    rows = slice(max(int(y.min() - reach), 0), max(math.ceil(y.max() + reach), 0))
    columns = slice(max(int(x.min() - reach), 0), max(math.ceil(x.max() + reach), 0))
    return rows, columns


def _noise(rng: Rng, shape: tuple[int, ...], scale: float) -> Array:
    rows, columns = shape
    return rng.field(max(*shape, 1), scale)[:rows, :columns]


def _fade(rng: Rng, hull: Hull, from_edge: Array) -> Array:
    """Echoes die away toward the sides and ends, with no sharp edge."""
    depth = from_edge / (hull.beam * rng.uniform(0.3, 0.9) / 2)
    return rng.uniform(4, 14) * np.minimum(depth - 1, 0)


def _structure(rng: Rng, hull: Hull, along: Array, across: Array, from_side: Array) -> Array:
    """Decibels at points of the deck."""
    position = along / hull.length
    decibels = rng.uniform(1, 6) * _noise_1d(rng, position, knots=rng.integer(4, 12))
    fittings = np.zeros_like(decibels)
    if rng.chance(0.6):
        fittings = np.maximum(fittings, _double_bounce(rng, hull, across, from_side))
    if rng.chance(0.5):
        fittings = np.maximum(fittings, _hatches(rng, hull, along))
    if rng.chance(0.25):  # pipes or cranes along the centre line
        fittings = np.maximum(fittings, rng.uniform(4, 10) * (np.abs(across) < 0.1 * hull.beam))
    if rng.chance(0.3):  # rails, pipes and rows of containers that run the length of the deck
        decibels += rng.uniform(2, 6) * _noise_1d(rng, across / hull.beam, knots=rng.integer(5, 12))
    if rng.chance(0.7):
        fittings = np.maximum(fittings, _superstructure(rng, position))
    return decibels + fittings


def _noise_1d(rng: Rng, position: Array, knots: int) -> Array:
    """A random function of a position from -0.5 to 0.5."""
    return np.interp(position, np.linspace(-0.5, 0.5, knots), rng.noise(knots))


def _double_bounce(rng: Rng, hull: Hull, across: Array, from_side: Array) -> Array:
    """The side that faces the radar makes a dihedral with the sea, and is the brighter."""
    on_rim = from_side < max(rng.uniform(0.1, 0.3) * hull.beam, 0.5)
    strength = np.where(rng.sign() * across > 0, 1, rng.uniform(0, 1))  # on the near side, and on the far
    return rng.uniform(4, 16) * strength * on_rim


def _hatches(rng: Rng, hull: Hull, along: Array) -> Array:
    count = rng.uniform(4, 16)
    pitch = max(hull.length / count, 2.5)
    return rng.uniform(4, 15) * np.cos(math.pi * along / pitch + rng.angle()) ** 4


def _superstructure(rng: Rng, position: Array) -> Array:
    is_aft = rng.chance(0.75)
    middle = rng.uniform(-0.42, -0.3) if is_aft else rng.uniform(-0.2, 0.25)
    return rng.uniform(4, 13) * (np.abs(position - middle) < rng.uniform(0.05, 0.13))
