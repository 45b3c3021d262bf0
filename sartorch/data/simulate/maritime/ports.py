"""What is built into the water: quays, piers, jetties, cranes, breakwaters and bridges.

A quay's frame runs along the waterline, with the water across. ``unit`` is a typical ship's length in pixels.
"""

import math

import numpy as np

from sartorch.data.simulate.maritime.grids import Frame, Mask, centres
from sartorch.data.simulate.maritime.ground import Ground
from sartorch.data.simulate.maritime.rng import Rng
from sartorch.data.simulate.maritime.towns import add_district

_MIN_UNIT = 12  # pixels; ports are no finer than this where ships are tiny
_PIER_LENGTH = (0.6, 2.4)  # units
_PIER_GAP = (0.6, 1.8)  # units
_GEAR_DB = (3, 14)  # of sheds, stacks and machines
_CRANE_DB = (6, 14)
_CRANE_GLINT_DB = (14, 28)
_STRUCTURE_DB = (0, 9)  # of jetties, breakwaters and bridges


def add_ports(rng: Rng, ground: Ground, ship_length: float, zoom: float) -> None:
    is_land = ground.is_land()
    shore = shoreline(is_land)
    if not len(shore):
        return
    unit = max(ship_length, _MIN_UNIT)
    if rng.chance(0.5):  # a waterfront of sheds and stubs of piers, too short to be hulls
        for _ in range(rng.count(rng.uniform(10, 90), ground.size * zoom)):
            _add_shed(rng, ground, waterline(rng, is_land, shore), min(unit, 45))
    for _ in range(max(1, rng.count(rng.uniform(1, 3.5), ground.size * zoom))):
        _add_quay(rng, ground, waterline(rng, is_land, shore), unit)
    for _ in range(rng.count(rng.uniform(0, 6), ground.size * zoom)):  # berths on a shore that is left as it is
        length = unit * 1.8
        ground.berths.append((waterline(rng, is_land, shore).moved(-length / 2, 0), length))
    if rng.chance(0.35):
        _add_breakwater(rng, ground, waterline(rng, is_land, shore), unit)
    if rng.chance(0.12):
        _add_bridge(rng, ground, waterline(rng, is_land, shore), unit)


def shoreline(is_land: Mask) -> np.ndarray:
    """``[P, 2]``: the rows and columns of land beside water."""
    return np.argwhere(is_land[1:, 1:] & ~(is_land[:-1, 1:] & is_land[1:, :-1] & is_land[:-1, :-1]))


def waterline(rng: Rng, is_land: Mask, shore: np.ndarray) -> Frame:
    """A frame along the shore at one of its pixels, with the water across."""
    row, column = shore[rng.numpy.integers(len(shore))].tolist()
    x, y = centres(len(is_land))
    radius = 24  # of the window that tells which way the shore faces
    rows = slice(max(row - radius, 0), row + radius)
    columns = slice(max(column - radius, 0), column + radius)
    water = np.mean(is_land[rows, columns]) - is_land[rows, columns]  # sums to zero, so the image's edge has no say
    seaward = math.atan2((water * y[rows]).sum(), (water * x[:, columns]).sum())
    return Frame(column, row, seaward - math.pi / 2)


def _add_shed(rng: Rng, ground: Ground, shore: Frame, unit: float) -> None:
    length = unit * rng.uniform(0.06, 0.4)
    setback = length * rng.uniform(0.3, 1.5)
    corner = shore.moved(0, -setback, turn=rng.normal(0.3))
    ground.build(corner, (0, unit * rng.log_uniform(0.03, 0.25)), (0, length), rng.uniform(*_GEAR_DB))


def _add_quay(rng: Rng, ground: Ground, middle: Frame, unit: float) -> None:
    length = unit * rng.uniform(1.8, 7)
    depth = unit * rng.uniform(0.6, 2.2)
    quay = middle.moved(-length / 2, 0)
    ground.dredge(quay, (0, length), (0, unit * rng.uniform(0.9, 2.2)))  # the basin
    ground.reclaim(quay, (0, length), (-depth, 0))  # the apron
    if rng.chance(0.7):
        add_district(rng, ground, quay.moved(0, -depth), (length, depth), unit)
    _add_gear(rng, ground, quay, length, unit)
    _add_berth(rng, ground, quay, length, unit)
    if rng.chance(0.3):  # a berth at right angles to the quay
        ground.berths.append((quay.moved(rng.uniform(0, length), 0, math.pi / 2), unit))
    has_piers = rng.chance(0.55)
    if not has_piers:
        return
    skew = rng.normal(0.15)
    along = unit * rng.uniform(*_PIER_GAP) / 2
    while along < length:
        add = _add_jetty if rng.chance(0.25) else _add_pier
        width = add(rng, ground, quay.moved(along, -1, math.pi / 2 + skew), unit)
        along += width + unit * rng.uniform(*_PIER_GAP)


def _add_gear(rng: Rng, ground: Ground, quay: Frame, length: float, unit: float) -> None:
    """Things on a quay that are as bright as the ships beside it, and lie the same way."""
    for _ in range(int(rng.uniform(0, 11) * length / unit)):  # up to 11 for each ship's length of quay
        corner = quay.moved(rng.uniform(0, length), -unit * rng.uniform(0.02, 0.5))
        along = (0, unit * rng.log_uniform(0.02, 0.4))
        across = (-unit * rng.log_uniform(0.01, 0.09), 0)
        ground.paint(corner, along, across, rng.uniform(*_GEAR_DB))
        if rng.chance(0.3):
            ground.glints.append((corner.x, corner.y, rng.uniform(*_CRANE_GLINT_DB)))


def _add_berth(rng: Rng, ground: Ground, quay: Frame, length: float, unit: float) -> None:
    ground.berths.append((quay, length))
    if rng.chance(0.6):  # a bright edge
        ground.paint(quay, (0, length), (-rng.uniform(0.3, 2.2), 0), decibels=rng.uniform(1, 10))
    has_cranes = rng.chance(0.4 * min(1, length / unit / max(_PIER_LENGTH)))
    if not has_cranes:
        return
    reach = unit * rng.uniform(0.04, 0.2)
    for _ in range(rng.integer(2, 7)):
        foot = quay.moved(rng.uniform(0, length), 0)
        ground.build(foot, (0, unit * 0.02), (-reach, reach / 2), rng.uniform(*_CRANE_DB))
        ground.glints.append((foot.x, foot.y, rng.uniform(*_CRANE_GLINT_DB)))


def _add_pier(rng: Rng, ground: Ground, root: Frame, unit: float) -> float:
    """Build out along ``root``, with a berth on each side, and give the width."""
    length = unit * rng.uniform(*_PIER_LENGTH)
    width = unit * rng.log_uniform(0.03, 0.6)
    ground.build(root, (0, length), (-width, 0), decibels=rng.uniform(-4, 7))
    if width > _MIN_UNIT:
        add_district(rng, ground, root.moved(0, -width), (length, width), unit)
    _add_berth(rng, ground, root, length, unit)
    _add_berth(rng, ground, root.moved(length, -width, math.pi), length, unit)
    return width


def _add_jetty(rng: Rng, ground: Ground, root: Frame, unit: float) -> float:
    """Build a thin trestle in a T out along ``root``, with a berth at its head, and give the width."""
    length = unit * rng.uniform(*_PIER_LENGTH) / 2
    width = unit * rng.uniform(0.02, 0.06)
    head = unit * rng.uniform(0.15, 0.7)  # to each side
    decibels = rng.uniform(*_STRUCTURE_DB)
    ground.build(root, (0, length), (0, width), decibels)
    ground.build(root, (length - width, length), (-head, head), decibels)
    ground.berths.append((root.moved(length, unit / 2, -math.pi / 2), unit))
    return head


def _add_breakwater(rng: Rng, ground: Ground, shore: Frame, unit: float) -> None:
    arm = shore.moved(0, 0, math.pi / 2)
    width = rng.log_uniform(0.8, 6)
    decibels = rng.uniform(*_STRUCTURE_DB)
    for _ in range(rng.integer(2, 3)):
        length = unit * rng.uniform(1.2, 4)
        ground.build(arm, (0, length), (0, width), decibels)
        arm = arm.moved(length, 0, turn=rng.normal(0.7))


def _add_bridge(rng: Rng, ground: Ground, shore: Frame, unit: float) -> None:
    deck = shore.moved(0, 0, math.pi / 2)
    width = rng.log_uniform(1, 7)
    decibels = rng.uniform(*_STRUCTURE_DB)
    ground.build(deck, (0, 2 * ground.size), (0, width), decibels)
    span = unit * rng.uniform(0.4, 1.5)
    for pylon in range(int(ground.size / span)):
        ground.build(deck.moved(pylon * span, 0), (0, width / 2), (-1, width + 1), decibels + min(_CRANE_DB))
