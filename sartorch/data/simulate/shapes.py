"""Targets as a few boxes each. Metres; x points forward, y to the left, z up."""

from typing import NamedTuple


class Box(NamedTuple):
    """A box that stands on ``z``, centred on ``x, y`` and turned ``yaw`` degrees to the left."""

    x: float
    y: float
    z: float
    length: float
    width: float
    height: float
    yaw: float = 0.0


# Pairs are alike on purpose, so that the outline alone does not tell the classes apart.
VEHICLES = {
    "tank": [Box(0, 0, 0, 6.7, 3.4, 1.5), Box(0.2, 0, 1.5, 2.8, 2.4, 0.8), Box(3.6, 0, 1.8, 4.0, 0.2, 0.2)],
    "howitzer": [Box(0, 0, 0, 7.0, 3.0, 1.6), Box(-1.4, 0, 1.6, 2.8, 2.4, 0.9), Box(1.6, 0, 2.0, 3.2, 0.2, 0.2)],
    "carrier": [Box(0, 0, 0, 7.0, 2.9, 1.8), Box(1.0, 0, 1.8, 1.2, 1.2, 0.5)],
    "scout": [Box(0, 0, 0, 6.3, 2.8, 1.7), Box(0, 0, 1.7, 1.4, 1.4, 0.6)],
    "truck": [Box(0, 0, 0, 6.9, 2.5, 1.2), Box(1.6, 0, 1.2, 1.4, 2.3, 1.2), Box(-1.4, 0, 1.2, 3.9, 2.5, 0.7)],
    "dozer": [Box(-0.3, 0, 0, 5.0, 2.7, 1.6), Box(-1.3, 0, 1.6, 1.6, 1.7, 1.2), Box(2.7, 0, 0, 0.4, 3.5, 1.2)],
}

# Bright things that are not vehicles.
CLUTTER = {
    "house": [Box(0, 0, 0, 13, 9, 3.5)],
    "wall": [Box(0, 0, 0, 15, 0.4, 1.2)],
    "hut": [Box(0, 0, 0, 2.2, 2.2, 2.2)],
    "pole": [Box(0, 0, 0, 0.5, 0.5, 4)],
}
