"""Built-up coasts: quays, piers, cranes, breakwaters and bridges, and the whole coast of a wide swath.

A quay's frame runs along the waterline, with the water across. ``unit`` is a typical ship's length in pixels.
"""

import math

import numpy as np
from scipy import ndimage

from sartorch.simulate.maritime.grids import Array, Frame, Rng, centres, from_db, resized
from sartorch.simulate.maritime.land import Ground, add_district, add_towns, natural_ground
from sartorch.simulate.maritime.setting import Setting

_MIN_UNIT = 12  # pixels; ports are no finer than this where ships are tiny
_PIER_LENGTH = (0.6, 2.4)  # units
_PIER_GAP = (0.6, 1.8)  # units
_GEAR_DB = (3, 14)  # of sheds, stacks and machines
_CRANE_DB = (6, 14)
_CRANE_GLINT_DB = (14, 28)
_STRUCTURE_DB = (0, 9)  # of jetties, breakwaters and bridges


class _Shore:
    """The waterline of a ``Ground`` as it is now. Its length is that in pixels."""

    def __init__(self, ground: Ground) -> None:
        self._is_land = land = ground.is_land()
        self._pixels = np.argwhere(land[1:, 1:] & ~(land[:-1, 1:] & land[1:, :-1] & land[:-1, :-1]))

    def __len__(self) -> int:
        return len(self._pixels)

    def draw(self, rng: Rng) -> Frame:
        """Draw a frame along the shore, with the water across."""
        row, column = self._pixels[rng.numpy.integers(len(self))].tolist()
        x, y = centres(len(self._is_land))
        radius = 24  # of the window that tells which way the shore faces
        rows, columns = (slice(max(middle - radius, 0), middle + radius) for middle in (row, column))
        land = self._is_land[rows, columns]
        water = np.mean(land) - land  # sums to zero, so the image's edge has no say
        seaward = math.atan2((water * y[rows]).sum(), (water * x[:, columns]).sum())
        return Frame(column, row, seaward - math.pi / 2)


def close_up_coast(rng: Rng, setting: Setting) -> Ground:
    """Draw the land of a close-up scene, often with towns and ports."""
    ground = natural_ground(rng, setting, rng.choice({"coast": 0.6, "river": 0.17, "islands": 0.17, "inland": 0.06}))
    if rng.chance(0.75):
        add_towns(rng, ground, setting.ship_length)
    if rng.chance(0.72):
        _add_ports(rng, ground, setting.ship_length, setting.zoom)
    return ground


def _add_ports(rng: Rng, ground: Ground, ship_length: float, zoom: float) -> None:
    """Build quays with their piers and berths along the shore, and at times a breakwater or a bridge."""
    if not (shore := _Shore(ground)):
        return
    unit = max(ship_length, _MIN_UNIT)
    if rng.chance(0.5):  # a waterfront of sheds and stubs of piers, too short to be hulls
        small = min(unit, 45)
        for _ in range(rng.count(rng.uniform(10, 90), ground.size * zoom)):
            front, length = shore.draw(rng), small * rng.uniform(0.06, 0.4)
            corner = front.moved(0, -length * rng.uniform(0.3, 1.5), turn=rng.normal(0.3))
            ground.build(corner, (0, small * rng.log_uniform(0.03, 0.25)), (0, length), rng.uniform(*_GEAR_DB))
    for _ in range(max(1, rng.count(rng.uniform(1, 3.5), ground.size * zoom))):
        _add_quay(rng, ground, shore.draw(rng), unit)
    for _ in range(rng.count(rng.uniform(0, 6), ground.size * zoom)):  # berths on a shore that is left as it is
        length = unit * 1.8
        ground.berths.append((shore.draw(rng).moved(-length / 2, 0), length))
    if rng.chance(0.35):  # a breakwater
        arm = shore.draw(rng).moved(0, 0, math.pi / 2)
        width, decibels = rng.log_uniform(0.8, 6), rng.uniform(*_STRUCTURE_DB)
        for _ in range(rng.integer(2, 3)):
            length = unit * rng.uniform(1.2, 4)
            ground.build(arm, (0, length), (0, width), decibels)
            arm = arm.moved(length, 0, turn=rng.normal(0.7))
    if rng.chance(0.12):  # a bridge
        deck = shore.draw(rng).moved(0, 0, math.pi / 2)
        width, decibels = rng.log_uniform(1, 7), rng.uniform(*_STRUCTURE_DB)
        ground.build(deck, (0, 2 * ground.size), (0, width), decibels)
        span = unit * rng.uniform(0.4, 1.5)
        for pylon in range(int(ground.size / span)):
            ground.build(deck.moved(pylon * span, 0), (0, width / 2), (-1, width + 1), decibels + min(_CRANE_DB))


def _add_quay(rng: Rng, ground: Ground, middle: Frame, unit: float) -> None:
    length = unit * rng.uniform(1.8, 7)
    depth = unit * rng.uniform(0.6, 2.2)
    quay = middle.moved(-length / 2, 0)
    ground.set_land(quay, (0, length), (0, unit * rng.uniform(0.9, 2.2)), False)  # the basin
    ground.set_land(quay, (0, length), (-depth, 0), True)  # the apron
    if rng.chance(0.7):
        add_district(rng, ground, quay.moved(0, -depth), (length, depth), unit)
    # Sheds and machines, up to 11 for each ship's length of quay, are as bright as ships and lie the same way.
    for _ in range(int(rng.uniform(0, 11) * length / unit)):
        corner = quay.moved(rng.uniform(0, length), -unit * rng.uniform(0.02, 0.5))
        sides = (0, unit * rng.log_uniform(0.02, 0.4)), (-unit * rng.log_uniform(0.01, 0.09), 0)
        ground.paint(corner, *sides, rng.uniform(*_GEAR_DB))
        if rng.chance(0.3):
            ground.glints.append((corner.x, corner.y, rng.uniform(*_CRANE_GLINT_DB)))
    _add_berth(rng, ground, quay, length, unit)
    if rng.chance(0.3):  # a berth at right angles to the quay
        ground.berths.append((quay.moved(rng.uniform(0, length), 0, math.pi / 2), unit))
    if rng.chance(0.55):  # piers and jetties
        skew = rng.normal(0.15)
        along = unit * rng.uniform(*_PIER_GAP) / 2
        while along < length:
            add = _add_jetty if rng.chance(0.25) else _add_pier
            width = add(rng, ground, quay.moved(along, -1, math.pi / 2 + skew), unit)
            along += width + unit * rng.uniform(*_PIER_GAP)


def _add_berth(rng: Rng, ground: Ground, quay: Frame, length: float, unit: float) -> None:
    ground.berths.append((quay, length))
    if rng.chance(0.6):  # a bright edge
        ground.paint(quay, (0, length), (-rng.uniform(0.3, 2.2), 0), decibels=rng.uniform(1, 10))
    if rng.chance(0.4 * min(1, length / unit / max(_PIER_LENGTH))):  # cranes
        reach = unit * rng.uniform(0.04, 0.2)
        for _ in range(rng.integer(2, 7)):
            foot = quay.moved(rng.uniform(0, length), 0)
            ground.build(foot, (0, unit * 0.02), (-reach, reach / 2), rng.uniform(*_CRANE_DB))
            ground.glints.append((foot.x, foot.y, rng.uniform(*_CRANE_GLINT_DB)))


def _add_pier(rng: Rng, ground: Ground, root: Frame, unit: float) -> float:
    """Build out along ``root``, with a berth on each side, and return the width."""
    length = unit * rng.uniform(*_PIER_LENGTH)
    width = unit * rng.log_uniform(0.03, 0.6)
    ground.build(root, (0, length), (-width, 0), decibels=rng.uniform(-4, 7))
    if width > _MIN_UNIT:
        add_district(rng, ground, root.moved(0, -width), (length, width), unit)
    _add_berth(rng, ground, root, length, unit)
    _add_berth(rng, ground, root.moved(length, -width, math.pi), length, unit)
    return width


def _add_jetty(rng: Rng, ground: Ground, root: Frame, unit: float) -> float:
    """Build a thin trestle in a T out along ``root``, with a berth at its head, and return the width."""
    length = unit * rng.uniform(*_PIER_LENGTH) / 2
    width = unit * rng.uniform(0.02, 0.06)
    head = unit * rng.uniform(0.15, 0.7)  # to each side
    decibels = rng.uniform(*_STRUCTURE_DB)
    ground.build(root, (0, length), (0, width), decibels)
    ground.build(root, (length - width, length), (-head, head), decibels)
    ground.berths.append((root.moved(length, unit / 2, -math.pi / 2), unit))
    return head


def built_up_coast(rng: Rng, setting: Setting) -> Ground:
    """Draw the land of a wide swath, with towns and ports, and breakwaters and reefs before them."""
    layout = rng.choice({"coast": 0.5, "river": 0.08, "islands": 0.14, "inland": 0.36})
    ground = natural_ground(rng, setting, layout)
    ground.level_db = setting.product.white_db - rng.uniform(4, 11)
    if rng.chance(0.5):
        add_towns(rng, ground, rng.uniform(15, 60))
    if not (shore := _Shore(ground)):
        return ground
    for _ in range(rng.count(rng.choice({0: 0.5, 3: 0.5}), setting.size)):
        _add_reclaimed_land(rng, ground, shore.draw(rng))
    if rng.chance(0.7):
        _add_ports(rng, ground, rng.uniform(12, 24), zoom=1)
    for _ in range(rng.count(rng.uniform(0, 14), setting.size)):
        add = rng.choice({_add_detached_breakwaters: 0.4, _add_fishing_port: 0.3, _add_reef: 0.3})
        add(rng, ground, shore.draw(rng))
    return ground


def coast_power(rng: Rng, ground: Ground, setting: Setting) -> Array:
    """Return each pixel's power in a wide swath if it is land, with mountains and cities."""
    size = ground.size
    decibels = ground.level_db + ground.backscatter_db()
    if rng.chance(0.65):
        decibels = ground.level_db + rng.uniform(0.2, 0.8) * ground.backscatter_db() + _mountains_db(rng, setting)
    roughness_db = np.full_like(decibels, rng.uniform(0.5, 3))
    if rng.chance(0.55):
        cities = (3 * (rng.fractal(size, (8, 200), persistence=0.6) + rng.uniform(-1.2, 0.8))).clip(0, 1)
        decibels = decibels + cities * (rng.uniform(-3, 5) + 2.5 * rng.fractal(size, (6, 50), persistence=0.9))
        roughness_db += cities * rng.uniform(2, 5)
        rows, columns = rng.pixels(rng.log_uniform(2, 60), size)
        decibels[rows, columns] += 18 + rng.numpy.exponential(7, len(rows)).clip(max=30)
    return from_db(decibels + roughness_db * rng.field(size, scale=rng.uniform(1, 2.5)))


def _mountains_db(rng: Rng, setting: Setting) -> Array:
    """Return the decibels of mountains. A slope that faces the radar is foreshortened into a ridge, or laid over."""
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
    """Draw heights in pixels: slopes of one steepness that rise from winding valleys, and meet in sharp crests."""
    sides = rng.fractal(size // 2, (scale / 12, scale / 2), persistence=0.35) > 0
    in_valley = (sides != np.roll(sides, 1, 0)) | (sides != np.roll(sides, 1, 1))
    return resized(2 * ndimage.distance_transform_edt(~in_valley).astype(np.float32), size)


def _add_reclaimed_land(rng: Rng, ground: Ground, shore: Frame) -> None:
    """Add a terminal or an airport, joined to the shore or just off it."""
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
    """Add breakwaters in a dashed line along the shore."""
    arm = shore.moved(0, rng.log_uniform(4, 40), rng.normal(0.25))
    decibels = rng.uniform(-4, 7)
    length = rng.log_uniform(7, 40)
    for _ in range(rng.integer(2, 6) if length < 20 else rng.integer(1, 2)):
        ground.build(arm, (0, length), (0, rng.uniform(0, 0.7)), decibels + rng.normal(1.5))
        arm = arm.moved(length + rng.uniform(3, 10), rng.normal(1), rng.normal(0.15))


def _add_fishing_port(rng: Rng, ground: Ground, shore: Frame) -> None:
    """Add crooked moles, with rows of boats along them that are too small and too close to be told apart."""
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
    """Add rocks, which are no brighter than other land."""
    middle = shore.moved(0, rng.log_uniform(5, 70), rng.angle())
    length = rng.log_uniform(3, 14)
    decibels = rng.uniform(-5, 2)
    for _ in range(rng.integer(4, 14)):
        rock = middle.moved(rng.normal(length), rng.normal(length / 3), rng.angle())
        ground.build(rock, (0, rng.log_uniform(1, length)), (0, rng.log_uniform(0.5, length / 2)), decibels)
