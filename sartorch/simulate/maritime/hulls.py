"""A ship's shape, the pattern of echoes over it, and the box that a person would draw around it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import ndtri

from sartorch.io.labels.shapes import Shape, rotated_corners, with_polygon
from sartorch.simulate.maritime.grids import Array, Frame, Mask, Rng, centres, from_db, inside, values_at
from sartorch.simulate.maritime.setting import Setting

_RAGGEDNESS = (0.02, 0.24)  # of the beam: how far masts and cargo lay over, and gaps cut in
_RAGGED_BEAM = 16  # a wider hull is no more ragged than one of this beam


class Hull(NamedTuple):
    """A ship's place, size and brightness."""

    frame: Frame  #: at its middle, along it toward the bow
    length: float  #: from stern to bow
    beam: float  #: its width
    bow: float  #: the share of its length that tapers to the bow
    level_db: float  #: the power of its mean amplitude, over the sea
    is_moored: bool = False  #: whether it lies at a quay or beside another
    smears: tuple[tuple[float, float], ...] = ()  #: the ``x, y`` of the ends of those smears that look like parts of it

    def profile(self) -> tuple[Array, Array]:
        """Return places along the hull from stern to bow, and its half width at each."""
        along = np.array([0, 0.07, 1 - self.bow, 1 - self.bow / 2, 1]) - 0.5
        width = np.array([0.65, 1, 1, 0.72, 0.15])  # of the beam: stern, full, full, shoulder, bow
        return along * self.length, width * self.beam / 2

    def corners(self) -> tuple[Array, Array]:
        """Return the ``x`` and ``y`` of the corners of its waterline."""
        along, half_width = self.profile()
        return self.frame.to_image(np.r_[along, along[::-1]], np.r_[half_width, -half_width[::-1]])

    def lattice(self, rows: int, columns: int, margin: float = 0) -> tuple[Array, Array]:
        """Return the ``x`` and ``y`` of a grid of points over its oriented box, which is grown by ``margin``."""
        along = (np.arange(0.5, columns) / columns - 0.5) * (self.length + 2 * margin)
        across = (np.arange(0.5, rows) / rows - 0.5) * (self.beam + 2 * margin)
        return self.frame.to_image(along[None, :], across[:, None])


def draw_hull(rng: Rng, power: Array, hull: Hull) -> None:
    """Put ``hull`` in ``power``, in place of what lies under it."""
    reach = 1 + max(_RAGGEDNESS) * min(hull.beam, _RAGGED_BEAM)
    columns, rows = (slice(max(int(at.min() - reach), 0), max(math.ceil(at.max() + reach), 0)) for at in hull.corners())
    x, y = centres(len(power))
    along, across = hull.frame.from_image(x[:, columns], y[rows])
    ragged = rng.patch(along.shape, scale=rng.uniform(1.5, 5))
    ragged *= rng.uniform(*_RAGGEDNESS) * min(hull.beam, _RAGGED_BEAM) / 2
    from_side = np.interp(along, *hull.profile()) + ragged - np.abs(across)
    from_end = hull.length / 2 - np.abs(along)
    coverage = (from_side + 0.5).clip(0, 1) * (from_end + 0.5).clip(0, 1)
    on_hull = coverage > 0
    if not on_hull.any():
        return
    texture = rng.patch(along.shape, scale=rng.log_uniform(1.2, 4))
    pattern = _pattern(rng, hull, *(each[on_hull] for each in (along, across, from_side, from_end, texture)))
    window = power[rows, columns]
    # Squared, because it is the amplitude that grows with the share of a pixel that is covered.
    window[on_hull] += coverage[on_hull] ** 2 * (from_db(hull.level_db) * pattern - window[on_hull])


def _pattern(
    rng: Rng, hull: Hull, along: Array, across: Array, from_side: Array, from_end: Array, noise: Array
) -> Array:
    """Return the power over the hull's level of its pixels, given where they lie and a standard normal for each."""
    decibels = rng.uniform(2.5, 10) * noise  # at the most, the hull breaks into separate scatterers
    if rng.chance(0.5):  # echoes die away toward the sides and ends, leaving no sharp edge
        depth = np.minimum(from_side, from_end) / (hull.beam * rng.uniform(0.3, 0.9) / 2)
        decibels += rng.uniform(4, 14) * np.minimum(depth - 1, 0)
    if rng.chance(0.35):  # or toward the bow or the stern alone
        share = 0.5 + rng.sign() * along / hull.length
        decibels += rng.uniform(5, 16) * np.minimum(share / rng.uniform(0.25, 0.9) - 1, 0)
    if not rng.chance(0.15):  # some hulls have nothing but their texture
        decibels += _structure(rng, hull, along, across, from_side)
    pattern = from_db(decibels * min(1, math.sqrt(hull.length / 26)))  # short hulls show their structure less
    return np.minimum(pattern / np.sqrt(pattern).mean() ** 2, from_db(11))  # only glints are stronger


def _structure(rng: Rng, hull: Hull, along: Array, across: Array, from_side: Array) -> Array:
    """Return the decibels that a ship's fittings and superstructure add at points of the deck."""
    position = along / hull.length
    decibels = rng.uniform(1, 6) * _noise_1d(rng, position, knots=rng.integer(4, 12))
    fittings = [np.zeros_like(decibels)]
    if rng.chance(0.6):  # the sides; that which faces the radar makes a dihedral with the sea, and is brighter
        on_rim = from_side < max(rng.uniform(0.1, 0.3) * hull.beam, 0.5)
        strength = np.where(rng.sign() * across > 0, 1, rng.uniform(0, 1))
        fittings.append(rng.uniform(4, 16) * strength * on_rim)
    if rng.chance(0.5):  # hatches
        pitch = max(hull.length / rng.uniform(4, 16), 2.5)
        fittings.append(rng.uniform(4, 15) * np.cos(math.pi * along / pitch + rng.angle()) ** 4)
    if rng.chance(0.25):  # pipes or cranes along the centre line
        fittings.append(rng.uniform(4, 10) * (np.abs(across) < 0.1 * hull.beam))
    if rng.chance(0.3):  # rails, pipes and rows of containers that run the length of the deck
        decibels += rng.uniform(2, 6) * _noise_1d(rng, across / hull.beam, knots=rng.integer(5, 12))
    if rng.chance(0.7):  # the superstructure, which is mostly aft
        middle = rng.uniform(-0.42, -0.3) if rng.chance(0.75) else rng.uniform(-0.2, 0.25)
        fittings.append(rng.uniform(4, 13) * (np.abs(position - middle) < rng.uniform(0.05, 0.13)))
    return decibels + np.max(fittings, 0)


def _noise_1d(rng: Rng, position: Array, knots: int) -> Array:
    """Return a random function of a position from -0.5 to 0.5."""
    return np.interp(position, np.linspace(-0.5, 0.5, knots), rng.noise(knots))


def ship_box(hull: Hull, swath: Mask, setting: Setting) -> Shape:
    """Return the box around what shows of a ship in the ``swath``, with the whole hull as its polygon.

    People label what looks bright, and leave a little room. In SSDD's training labels, a box reaches about 1.2 pixels
    beyond where a ship of up to 30 pixels falls to half its displayed brightness, and no further on a long one.
    """
    zoom = setting.zoom
    padding = float(np.interp(hull.length * zoom, (25, 60, 120), (1.15, 0.8, 0.4)))  # both in final pixels
    # The blurred edge falls to half of the displayed amplitude, which is a quarter of the power, outside the hull.
    saturation = from_db(max(hull.level_db - setting.product.white_db, 0.0))
    bloom = -setting.psf_sigma * float(ndtri(0.25 / saturation))
    margin = zoom * bloom + padding
    x, y = _shown_points(hull, swath, zoom)
    corners = np.array([[x.min() - margin, y.min() - margin], [x.max() + margin, y.max() + margin]])
    points = np.r_[corners, zoom * np.reshape(hull.smears, (-1, 2))]
    edges = np.r_[points.min(0), points.max(0)]
    length = zoom * hull.length
    beam = zoom * hull.beam
    oriented_box = rotated_corners(zoom * hull.frame.x, zoom * hull.frame.y, length, beam, hull.frame.angle)
    return with_polygon(Shape("ship", tuple(edges.clip(0, len(swath)).tolist())), oriented_box)


def fitted_box(ship: Shape, hull: Hull, amplitude: Array, setting: Setting) -> Shape:
    """Fit the box of a ship that lies alone on a sea of about 1 to the bright pixels within and just beyond it.

    Where a ship is a few scatterers under a wide main lobe, its hull tells little of what shows of it.
    """
    xmin, ymin, xmax, ymax = ship.box
    reach = 3
    left, top = (max(0, int(edge - reach)) for edge in (xmin, ymin))
    window = amplitude[top : math.ceil(ymax + reach), left : math.ceil(xmax + reach)]
    white = math.sqrt(from_db(setting.product.white_db if setting.product.is_8bit else 20))
    zoom = 4  # for edges within a pixel
    shown = ndimage.zoom(window.clip(max=white), zoom, order=1, mode="nearest", grid_mode=True)
    patches, _ = ndimage.label(shown > 1 + 0.35 * (shown.max() - 1))
    x, y = hull.lattice(rows=3, columns=48)
    rows, columns = (zoom * (y - top)).astype(int), (zoom * (x - left)).astype(int)
    within = (rows >= 0) & (rows < len(shown)) & (columns >= 0) & (columns < shown.shape[1])
    rows, columns = np.nonzero(np.isin(patches, patches[rows[within], columns[within]]) & (patches > 0))
    if len(rows) == 0:
        return ship
    padding = 1.2
    edges = np.array([columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]) / zoom + [left, top] * 2
    return ship._replace(box=tuple((edges + padding * np.array([-1, -1, 1, 1])).clip(0, len(amplitude)).tolist()))


def is_visible(hull: Hull, image: Array, swath: Mask, setting: Setting) -> bool:
    """Return whether enough of the ship is in the final ``image``, and stands out there from the water around it."""

    def data_under(rows: int, columns: int, margin: float) -> Array:
        x, y = (setting.zoom * each for each in hull.lattice(rows, columns, margin))
        return values_at(image, x, y)[values_at(swath, x, y)]

    ship = data_under(5, 24, margin=0)
    if ship.size < 0.25 * 5 * 24:  # an edge cuts off the rest
        return False
    bright = _quantile(ship, 0.75)  # high, since the deck may be dark
    water = _quantile(np.r_[data_under(14, 20, hull.beam + 6), bright], 0.3)  # low, since some may be land or ships
    min_step = 24 if setting.product.is_8bit else 0  # grey levels
    return bright > max(1.25 * water, water + min_step)


def _shown_points(hull: Hull, swath: Mask, zoom: float) -> tuple[Array, Array]:
    """Return points of the hull that reach as far as the part of it that has data."""
    x, y = (zoom * each for each in hull.corners())
    if _has_data(swath, x, y).all():
        return x, y
    along, half_width = hull.profile()
    stations = np.linspace(along[0], along[-1], math.ceil(zoom * hull.length))
    across = np.linspace(-1, 1, math.ceil(zoom * hull.beam) + 1)[:, None] * np.interp(stations, along, half_width)
    x, y = (zoom * each for each in hull.frame.to_image(stations, across))
    shown = _has_data(swath, x, y)
    return (x[shown], y[shown]) if shown.any() else (x, y)


def _has_data(swath: Mask, x: Array, y: Array) -> Mask:
    shown = inside(x, y, len(swath))
    shown[shown] = values_at(swath, x, y)
    return shown


def _quantile(values: Array, q: float) -> float:
    """Return a quantile without interpolation. On a few values it is many times quicker than ``np.quantile``."""
    return float(np.sort(values)[int(q * values.size)])
