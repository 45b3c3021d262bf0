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


# Generic vehicles, not particular models.
# Pairs are alike on purpose, so that the silhouette alone does not tell the classes apart.
VEHICLES = {
    "tank": [
        Box(x=0, y=0, z=0, length=6.7, width=3.4, height=1.5),  # hull
        Box(x=0.2, y=0, z=1.5, length=2.8, width=2.4, height=0.8),  # turret
        Box(x=3.6, y=0, z=1.8, length=4.0, width=0.2, height=0.2),  # gun
    ],
    "howitzer": [
        Box(x=0, y=0, z=0, length=7.0, width=3.0, height=1.6),  # hull
        Box(x=-1.4, y=0, z=1.6, length=2.8, width=2.4, height=0.9),  # turret
        Box(x=1.6, y=0, z=2.0, length=3.2, width=0.2, height=0.2),  # gun
    ],
    "carrier": [
        Box(x=0, y=0, z=0, length=7.0, width=2.9, height=1.8),  # hull
        Box(x=1.0, y=0, z=1.8, length=1.2, width=1.2, height=0.5),  # turret
    ],
    "scout": [
        Box(x=0, y=0, z=0, length=6.3, width=2.8, height=1.7),  # hull
        Box(x=0, y=0, z=1.7, length=1.4, width=1.4, height=0.6),  # turret
    ],
    "truck": [
        Box(x=0, y=0, z=0, length=6.9, width=2.5, height=1.2),  # chassis
        Box(x=1.6, y=0, z=1.2, length=1.4, width=2.3, height=1.2),  # cab
        Box(x=-1.4, y=0, z=1.2, length=3.9, width=2.5, height=0.7),  # load
    ],
    "dozer": [
        Box(x=-0.3, y=0, z=0, length=5.0, width=2.7, height=1.6),  # body
        Box(x=-1.3, y=0, z=1.6, length=1.6, width=1.7, height=1.2),  # cab
        Box(x=2.7, y=0, z=0, length=0.4, width=3.5, height=1.2),  # blade
    ],
}

# Bright things that are not vehicles.
CLUTTER = {
    "house": [Box(x=0, y=0, z=0, length=13, width=9, height=3.5)],
    "wall": [Box(x=0, y=0, z=0, length=15, width=0.4, height=1.2)],
    "hut": [Box(x=0, y=0, z=0, length=2.2, width=2.2, height=2.2)],
    "pole": [Box(x=0, y=0, z=0, length=0.5, width=0.5, height=4)],
}
