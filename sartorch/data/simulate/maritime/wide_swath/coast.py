"""Land at 10 m: mountains in layover, cities, reclaimed ports, and the breakwaters and reefs before them."""

import math

import numpy as np
from scipy import ndimage

from sartorch.data.simulate.maritime.grids import Array, Frame, from_db, resized
from sartorch.data.simulate.maritime.ground import Ground
from sartorch.data.simulate.maritime.land import natural_ground
from sartorch.data.simulate.maritime.ports import add_ports, shoreline, waterline
from sartorch.data.simulate.maritime.rng import Rng
from sartorch.data.simulate.maritime.setting import Setting
from sartorch.data.simulate.maritime.towns import add_district, add_towns


def built_up_coast(rng: Rng, setting: Setting) -> Ground:
    layout = rng.choice({"coast": 0.5, "river": 0.08, "islands": 0.14, "inland": 0.36})
    ground = natural_ground(rng, setting, layout)
    ground.level_db = setting.product.white_db - rng.uniform(4, 11)
    if rng.chance(0.5):
        add_towns(rng, ground, rng.uniform(15, 60))
    is_land = ground.is_land()
    shore = shoreline(is_land)
    if not len(shore):
        return ground
    for _ in range(rng.count(rng.choice({0: 0.5, 3: 0.5}), setting.size)):
        _add_reclaimed_land(rng, ground, waterline(rng, is_land, shore))
    if rng.chance(0.7):
        add_ports(rng, ground, rng.uniform(12, 24), zoom=1)
    for _ in range(rng.count(rng.uniform(0, 14), setting.size)):
        add = rng.choice({_add_detached_breakwaters: 0.4, _add_fishing_port: 0.3, _add_reef: 0.3})
        add(rng, ground, waterline(rng, is_land, shore))
    return ground


def coast_power(rng: Rng, ground: Ground, setting: Setting) -> Array:
    """The power that each pixel has if it is land."""
    size = ground.size
    decibels = ground.level_db + ground.backscatter_db()
    if rng.chance(0.65):
        decibels = ground.level_db + rng.uniform(0.2, 0.8) * ground.backscatter_db() + _mountains_db(rng, setting)
    roughness_db = np.full_like(decibels, rng.uniform(0.5, 3))
    if rng.chance(0.55):
        cities = (3 * (rng.fractal(size, (8, 200), persistence=0.6) + rng.uniform(-1.2, 0.8))).clip(0, 1)
        decibels = decibels + cities * (rng.uniform(-3, 5) + 2.5 * rng.fractal(size, (6, 50), persistence=0.9))
        roughness_db += cities * rng.uniform(2, 5)
        rows, columns = rng.numpy.integers(size, size=(2, rng.count(rng.log_uniform(2, 60), size)))
        decibels[rows, columns] += 18 + rng.numpy.exponential(7, len(rows)).clip(max=30)
    return from_db(decibels + roughness_db * rng.field(size, scale=rng.uniform(1, 2.5)))


def _mountains_db(rng: Rng, setting: Setting) -> Array:
    """The radar sorts the ground by range. A slope that faces it is pressed into a bright ridge, or laid over."""
    size = setting.size
    scale = rng.log_uniform(40, 420)
    height = _height_over_valleys(rng, size, scale) + rng.uniform(0.3, 0.8) * _height_over_valleys(rng, size, scale / 4)
    ranges = (np.arange(size) + rng.sign() * rng.uniform(0.5, 1.3) * (height - height.mean())) % size
    cells = size * np.arange(size)[:, None] + ranges.astype(int) % size
    beyond = ranges % 1  # each place is shared between two cells
    next_cells = cells + np.where(cells % size == size - 1, 1 - size, 1)
    area = np.bincount(np.r_[cells.ravel(), next_cells.ravel()], np.r_[1 - beyond.ravel(), beyond.ravel()], size**2)
    area = ndimage.uniform_filter1d(area.reshape(size, size).astype(np.float32), rng.integer(2, 3 + int(scale / 30)))
    decibels = rng.uniform(1.1, 2.3) * 10 * np.log10(area.clip(0) + 0.12)
    range_is_along_x = abs(math.sin(setting.azimuth)) > abs(math.cos(setting.azimuth))
    return decibels if range_is_along_x else decibels.T


def _height_over_valleys(rng: Rng, size: int, scale: float) -> Array:
    """Slopes of one steepness that rise from winding valleys, and meet in sharp crests. In pixels."""
    sides = rng.fractal(size // 2, (scale / 12, scale / 2), persistence=0.35) > 0
    in_valley = (sides != np.roll(sides, 1, 0)) | (sides != np.roll(sides, 1, 1))
    return resized(2 * ndimage.distance_transform_edt(~in_valley).astype(np.float32), size)


def _add_reclaimed_land(rng: Rng, ground: Ground, shore: Frame) -> None:
    """A terminal or an airport, joined to the shore or just off it."""
    length = rng.log_uniform(30, 220)
    depth = rng.log_uniform(15, 120)
    corner = shore.moved(-length / 2, rng.uniform(-0.4 * depth, 15), rng.normal(0.4))
    ground.build(corner, (0, length), (0, depth), decibels=rng.uniform(-10, 6))
    if rng.chance(0.7):
        add_district(rng, ground, corner, (length, depth), rng.uniform(20, 80))
    ground.berths.append((corner.moved(0, depth), length))
    for _ in range(rng.integer(0, 6)):  # cranes
        ground.glints.append((*corner.to_image(rng.uniform(0, length), depth - 1), rng.uniform(15, 42)))


def _add_detached_breakwaters(rng: Rng, ground: Ground, shore: Frame) -> None:
    """A dashed line along the shore."""
    arm = shore.moved(0, rng.log_uniform(4, 40), rng.normal(0.25))
    decibels = rng.uniform(-4, 7)
    length = rng.log_uniform(7, 40)
    for _ in range(rng.integer(2, 6) if length < 20 else rng.integer(1, 2)):
        ground.build(arm, (0, length), (0, rng.uniform(0, 0.7)), decibels + rng.normal(1.5))
        arm = arm.moved(length + rng.uniform(3, 10), rng.normal(1), rng.normal(0.15))


def _add_fishing_port(rng: Rng, ground: Ground, shore: Frame) -> None:
    """Crooked moles, with rows of boats along them that are too small and too close to be told apart."""
    for _ in range(rng.integer(1, 3)):
        arm = shore.moved(rng.normal(15), -2, math.pi / 2 + rng.normal(0.4))
        decibels = rng.uniform(-5, 8)
        for _ in range(rng.integer(1, 3)):
            length = rng.log_uniform(6, 35)
            ground.build(arm, (0, length), (0, rng.log_uniform(0.2, 2)), decibels)
            for _ in range(rng.numpy.poisson(length / 10)):
                ground.glints.append((*arm.to_image(rng.uniform(0, length), rng.normal(1)), rng.uniform(3, 15)))
            arm = arm.moved(length, 0, rng.sign() * rng.uniform(0.3, 1.6))


def _add_reef(rng: Rng, ground: Ground, shore: Frame) -> None:
    """Rocks, which are no brighter than other land."""
    middle = shore.moved(0, rng.log_uniform(5, 70), rng.angle())
    length = rng.log_uniform(3, 14)
    decibels = rng.uniform(-5, 2)
    for _ in range(rng.integer(4, 14)):
        rock = middle.moved(rng.normal(length), rng.normal(length / 3), rng.angle())
        ground.build(rock, (0, rng.log_uniform(1, length)), (0, rng.log_uniform(0.5, length / 2)), decibels)
