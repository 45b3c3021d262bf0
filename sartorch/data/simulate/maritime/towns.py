"""What is built on land: blocks in a grid of streets, tanks, rows of containers, roads and strong scatterers."""

import numpy as np

from sartorch.data.simulate.maritime.grids import Frame, Range
from sartorch.data.simulate.maritime.ground import Ground
from sartorch.data.simulate.maritime.rng import Rng

_BUILDING_SIGMA_DB = 4


def add_towns(rng: Rng, ground: Ground, ship_length: float) -> None:
    for _ in range(rng.count(rng.uniform(2, 14), ground.size)):
        extent = (rng.uniform(30, 190), rng.uniform(30, 190))
        add_district(rng, ground, rng.frame(ground.size), extent, ship_length)
    for _ in range(rng.count(5, ground.size)):  # roads
        length = rng.uniform(80, 500)
        ground.paint(rng.frame(ground.size), (0, length), (0, rng.log_uniform(0.3, 4)), decibels=rng.uniform(-12, 8))
    _add_glints(rng, ground)


def add_district(rng: Rng, ground: Ground, corner: Frame, extent: Range, ship_length: float) -> None:
    """Build over a rectangle that reaches ``extent`` along and across from its ``corner``."""
    length, depth = extent
    pitch = max(rng.log_uniform(0.08, 0.45) * ship_length, 4)  # between streets
    decibels = rng.uniform(1, 10)
    ground.paint(corner, (0, length), (0, depth), decibels=rng.uniform(-7, 3))  # the streets
    use = rng.choice({"blocks": 0.55, "rows": 0.33, "tanks": 0.12})
    if use == "rows":
        _add_rows(rng, ground, corner, extent, pitch, decibels)
        return
    pitch = max(pitch, (length * depth) ** 0.5 / 11)  # about 11 lots a side at most, which bounds the time
    lots = _lots(rng, corner, extent, pitch)
    if use == "blocks":
        _add_blocks(rng, ground, lots, pitch, decibels)
        return
    for lot in lots:
        ground.ring(lot.x, lot.y, radius=0.36 * pitch, inner_db=rng.normal(_BUILDING_SIGMA_DB), rim_db=decibels)


def _lots(rng: Rng, corner: Frame, extent: Range, pitch: float) -> list[Frame]:
    """The corners of those lots that are built on."""
    is_built = rng.numpy.random([int(side / pitch) for side in extent]) < rng.uniform(0.5, 0.95)
    return [corner.moved(along * pitch, across * pitch) for along, across in np.argwhere(is_built).tolist()]


def _add_blocks(rng: Rng, ground: Ground, lots: list[Frame], pitch: float, decibels: float) -> None:
    has_walls = rng.chance(0.4)  # only two walls of each building are bright
    for lot in lots:
        length = pitch * rng.uniform(0.3, 0.85)
        width = pitch * rng.uniform(0.3, 0.85)
        ground.paint(lot, (0, length), (0, width), decibels + rng.normal(_BUILDING_SIGMA_DB))
        if has_walls:
            ground.paint(lot.moved(1.5, 1.5), (0, length), (0, width), decibels=-3)  # the roof


def _add_rows(rng: Rng, ground: Ground, corner: Frame, extent: Range, pitch: float, decibels: float) -> None:
    length, depth = extent
    width = pitch * rng.uniform(0.15, 0.5)
    for row in range(int(depth / pitch)):
        along = (length * rng.uniform(0, 0.3), length * (1 - rng.uniform(0, 0.3)))
        ground.paint(corner.moved(0, row * pitch), along, (0, width), decibels + rng.normal(_BUILDING_SIGMA_DB))


def _add_glints(rng: Rng, ground: Ground) -> None:
    count = rng.count(rng.log_uniform(8, 700), ground.size)
    rows, columns = rng.numpy.integers(ground.size, size=(2, count))
    decibels = 10 + rng.numpy.exponential(4.5, count)
    on_land = ground.is_land()[rows, columns]
    ground.glints += zip(columns[on_land], rows[on_land], decibels[on_land], strict=True)
