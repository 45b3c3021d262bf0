"""Natural land: coasts, rivers, islets, and the hills and fields that cover them."""

import numpy as np

from sartorch.data.simulate.maritime.grids import Array, Mask, centres, from_db
from sartorch.data.simulate.maritime.ground import Ground
from sartorch.data.simulate.maritime.rng import Rng
from sartorch.data.simulate.maritime.setting import Setting

_FINEST_RELIEF = 3  # pixels: the smallest scale of coasts and hills


def natural_ground(rng: Rng, setting: Setting, layout: str) -> Ground:
    """The ``layout`` is ``coast``, ``river``, ``islands`` or ``inland``."""
    is_land = _coast(rng, setting, layout)
    if rng.chance(0.45):
        for _ in range(rng.count(rng.uniform(1, 9), setting.size * setting.zoom)):
            _add_islet(rng, is_land)
    ground = Ground(is_land, _land_cover_db(rng, is_land), _level_db(rng, setting))
    if rng.chance(0.45):
        _add_fields(rng, ground)
    return ground


def land_power(rng: Rng, ground: Ground) -> Array:
    """The power that each pixel has if it is land. Fine texture comes last, so that it breaks up buildings too."""
    stretch = rng.log_uniform(0.5, 2.5)
    sigma_db = rng.uniform(1, 7.5)
    roughness = sigma_db * rng.field(ground.size, scale=rng.log_uniform(1.3, 3.8), stretch=stretch)
    bias_db = 0.05 * sigma_db**2  # what roughness adds to the mean amplitude
    return from_db(ground.level_db - bias_db + ground.backscatter_db() + roughness)


def _level_db(rng: Rng, setting: Setting) -> float:
    if rng.chance(0.04):  # dark land, as beside a stormy sea
        return rng.uniform(-7, -1)
    return max(setting.product.white_db - rng.uniform(1.5, 11), 2.5)


def _coast(rng: Rng, setting: Setting, layout: str) -> Mask:
    size = setting.size
    if layout == "inland":
        return np.ones((size, size), bool)
    final_scale = rng.uniform(40, 160) if layout == "islands" else rng.uniform(180, 500)
    scale = final_scale / setting.zoom
    height = rng.fractal(size, (_FINEST_RELIEF, scale), persistence=rng.uniform(0.28, 0.55))
    if layout == "islands":
        return _highest(height, share=rng.uniform(0.02, 0.2))
    inland, _ = rng.frame(size).from_image(*centres(size))
    if layout == "coast":
        slope = rng.uniform(1, 4)  # how strongly land keeps to one side
        return _highest(height + slope * inland / scale, share=rng.uniform(0.12, 0.6))
    river_width = rng.uniform(0.8, 4) * setting.ship_length
    water_share = np.clip(river_width / size, 0.14, 0.55)
    meander = rng.log_uniform(0.02, 0.15)  # a canal has almost none
    return _highest(np.abs(inland / size + meander * height), share=1 - water_share)


def _highest(height: Array, share: float) -> Mask:
    return height > np.quantile(height[::4, ::4], 1 - share)  # a sample is enough


def _add_islet(rng: Rng, is_land: Mask) -> None:
    """A ragged lump, often with rocks around it."""
    reach = 1.8  # radii
    radius = min(rng.log_uniform(2, 24), len(is_land) / (4 * reach))
    side = round(2 * reach * radius)
    x, y = centres(side)
    distance = np.hypot(x - side / 2, y - side / 2) / radius
    ragged = rng.uniform(0.4, 0.9) * rng.fractal(side, (1.5, radius), persistence=0.7)
    top, left = rng.numpy.integers(len(is_land) - side, size=2)
    is_land[top : top + side, left : left + side] |= (distance + ragged < 1) & (distance < reach)


def _land_cover_db(rng: Rng, is_land: Mask) -> Array:
    size = len(is_land)
    decibels = rng.uniform(1, 4) * rng.fractal(size, scales=(4, 90), persistence=rng.uniform(0.6, 1.0))
    if rng.chance(0.45):
        decibels += _hills(rng, size)
    if rng.chance(0.5):  # winding roads, streams and embankments
        scale = rng.uniform(40, 160)
        on_track = np.abs(rng.field(size, scale)) < rng.uniform(0.8, 3) / scale
        decibels[on_track] += rng.uniform(-14, 8)
    if rng.chance(0.45):
        faces_water = ~np.roll(is_land, (rng.integer(-3, 3), rng.integer(-3, 3)), axis=(0, 1))
        decibels[faces_water] += rng.uniform(2, 8)
    return decibels


def _hills(rng: Rng, size: int) -> Array:
    """Slopes that face the radar are bright, and those behind a ridge are dark."""
    height = np.abs(rng.fractal(size, (_FINEST_RELIEF, rng.uniform(20, 90)), persistence=0.42))
    slope = np.gradient(height, axis=rng.integer(0, 1))
    return rng.sign() * rng.uniform(2, 5) * (slope / slope.std()).clip(-2.5, 2.5)


def _add_fields(rng: Rng, ground: Ground) -> None:
    bearing = rng.angle()
    for _ in range(rng.count(90, ground.size)):
        corner = rng.frame(ground.size)._replace(angle=bearing + rng.normal(0.1))
        length = rng.log_uniform(6, 60)
        width = rng.log_uniform(6, 60)
        ground.paint(corner, (0, length), (0, width), decibels=rng.normal(3.5))
