"""A region of the Earth, such as what was searched of a scene."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from sartorch.io.geo.earth import distance_and_bearing, from_directions, to_directions


class Area:
    """A shape in metres east and north of its own centre, so that the antimeridian and the poles are nothing special.

    Attributes:
        lon: Of that centre, with ``lat``.
        shape: Of shapely's, in the azimuthal equidistant projection about it.
        doubt: Metres by which the true region may be larger all round.
    """

    def __init__(self, lon: float, lat: float, shape: Any = None, doubt: float = 0.0) -> None:
        self.lon = lon
        self.lat = lat
        self.shape = shape
        self.doubt = doubt

    @classmethod
    def around(cls, lon: np.ndarray, lat: np.ndarray) -> Self:
        """The convex hull of one or more places. If they are a sample, it falls short by about their spacing."""
        import shapely

        area = cls(*map(float, from_directions(to_directions(lon, lat).mean(0))))
        area.shape = shapely.convex_hull(shapely.multipoints(area.projected(lon, lat)))
        area.doubt = float(np.clip(math.sqrt(area.shape.area / len(lon)), 1_000, 10_000))
        return area

    @classmethod
    def from_json(cls, value: list[Any]) -> Self:
        """The inverse of ``to_json``."""
        import shapely

        lon, lat, shape = value
        return cls(lon, lat, shapely.from_wkb(shape))

    def to_json(self) -> list[Any]:
        """Of an area that has no doubt."""
        return [self.lon, self.lat, self.shape.wkb_hex]

    @cached_property
    def radius(self) -> float:
        """Metres from its centre within which it all lies."""
        return math.hypot(*np.nan_to_num(np.abs(self.shape.bounds)).reshape(2, 2).max(0))

    def projected(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """``[P, 2]``: places in its own metres."""
        metres, degrees = distance_and_bearing((np.full(len(lon), self.lon), np.full(len(lon), self.lat)), (lon, lat))
        return metres[:, None] * np.stack([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))], 1)

    def holds(self, lon: np.ndarray, lat: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Which places lie in it, or within ``margin`` metres of it."""
        import shapely

        shapely.prepare(self.shape)
        places = self.projected(lon, lat)
        if margin == 0:
            return shapely.intersects_xy(self.shape, *places.T)
        return shapely.dwithin(self.shape, shapely.points(places), margin)
