"""The box that a person would draw around a ship, if they could see it.

People label what looks bright, and leave a little room. In SSDD's training labels, a box reaches about 1.2 pixels
beyond where a ship of up to 30 pixels falls to half its displayed brightness, and no further than that on a long one.
"""

import math

import numpy as np
from scipy import ndimage
from scipy.special import ndtri

from sartorch.data.simulate.maritime.grids import Array, Mask, from_db, inside, values_at
from sartorch.data.simulate.maritime.hulls import Hull
from sartorch.data.simulate.maritime.setting import Setting
from sartorch.io.labels.box import Box, like, rotated_corners, with_polygon


def ship_box(hull: Hull, swath: Mask, setting: Setting) -> Box:
    """The box around what shows of a ship in the ``swath``. Its ``outline`` is the whole hull's, without the glow."""
    zoom = setting.zoom
    padding = float(np.interp(hull.length * zoom, (25, 60, 120), (1.15, 0.8, 0.4)))  # both in final pixels
    margin = zoom * _bloom(hull, setting) + padding
    x, y = _shown_points(hull, swath, zoom)
    corners = np.array([[x.min() - margin, y.min() - margin], [x.max() + margin, y.max() + margin]])
    points = np.r_[corners, zoom * np.reshape(hull.smears, (-1, 2))]
    edges = np.r_[points.min(0), points.max(0)]
    xmin, ymin, xmax, ymax = edges.clip(0, len(swath)).tolist()
    length = zoom * hull.length
    beam = zoom * hull.beam
    oriented_box = rotated_corners(zoom * hull.frame.x, zoom * hull.frame.y, length, beam, hull.frame.angle)
    return with_polygon(Box(xmin, ymin, xmax, ymax, label="ship"), oriented_box)


def fitted_box(box: Box, hull: Hull, amplitude: Array, setting: Setting) -> Box:
    """The box around the bright pixels within and just beyond ``box``, for a ship that lies alone on a sea of about 1.

    Where a ship is a few scatterers under a wide main lobe, its hull tells little of what shows of it.
    """
    reach = 3
    left, top = (max(0, int(edge - reach)) for edge in (box.xmin, box.ymin))
    window = amplitude[top : math.ceil(box.ymax + reach), left : math.ceil(box.xmax + reach)]
    white = math.sqrt(from_db(setting.product.white_db if setting.product.is_8bit else 20))
    zoom = 4  # for edges within a pixel
    shown = ndimage.zoom(window.clip(max=white), zoom, order=1, mode="nearest", grid_mode=True)
    patches, _ = ndimage.label(shown > 1 + 0.35 * (shown.max() - 1))
    x, y = hull.lattice(rows=3, columns=48)
    rows, columns = (zoom * (y - top)).astype(int), (zoom * (x - left)).astype(int)
    within = (rows >= 0) & (rows < len(shown)) & (columns >= 0) & (columns < shown.shape[1])
    rows, columns = np.nonzero(np.isin(patches, patches[rows[within], columns[within]]) & (patches > 0))
    if len(rows) == 0:
        return box
    padding = 1.2
    edges = np.array([columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]) / zoom + [left, top] * 2
    return like(box, *(edges + padding * np.array([-1, -1, 1, 1])).clip(0, len(amplitude)).tolist())


def is_visible(hull: Hull, image: Array, swath: Mask, setting: Setting) -> bool:
    """Whether enough of the ship is in the final ``image``, and stands out there from the water around it."""
    x, y = (setting.zoom * each for each in hull.lattice(rows=5, columns=24))
    ship = _data_at(image, swath, x, y)
    if ship.size < 0.25 * x.size:  # an edge cuts off the rest
        return False
    x, y = (setting.zoom * each for each in hull.lattice(rows=14, columns=20, margin=hull.beam + 6))
    bright = _quantile(ship, 0.75)  # high, since the deck may be dark
    water = _quantile(np.r_[_data_at(image, swath, x, y), bright], 0.3)  # low, since some may be land or ships
    min_step = 24 if setting.product.is_8bit else 0  # grey levels
    return bright > max(1.25 * water, water + min_step)


def _shown_points(hull: Hull, swath: Mask, zoom: float) -> tuple[Array, Array]:
    """Points of the hull that reach as far as the part of it that has data."""
    x, y = (zoom * each for each in hull.corners())
    if _has_data(swath, x, y).all():
        return x, y
    along, half_width = hull.profile()
    stations = np.linspace(along[0], along[-1], math.ceil(zoom * hull.length))
    across = np.linspace(-1, 1, math.ceil(zoom * hull.beam) + 1)[:, None] * np.interp(stations, along, half_width)
    x, y = (zoom * each for each in hull.frame.to_image(stations, across))
    shown = _has_data(swath, x, y)
    return (x[shown], y[shown]) if shown.any() else (x, y)


def _bloom(hull: Hull, setting: Setting) -> float:
    """How far outside the hull its blurred edge falls to half of the brightness that is displayed."""
    saturation = from_db(max(hull.level_db - setting.product.white_db, 0.0))
    return -setting.psf_sigma * float(ndtri(0.25 / saturation))  # half the amplitude is a quarter of the power


def _has_data(swath: Mask, x: Array, y: Array) -> Mask:
    shown = inside(x, y, len(swath))
    shown[shown] = values_at(swath, x, y)
    return shown


def _data_at(image: Array, swath: Mask, x: Array, y: Array) -> Array:
    return values_at(image, x, y)[values_at(swath, x, y)]


def _quantile(values: Array, q: float) -> float:
    """Like ``np.quantile`` without interpolation, and many times quicker on a few values."""
    return float(np.sort(values)[int(q * values.size)])
