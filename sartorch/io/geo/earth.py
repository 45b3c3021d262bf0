"""Geodesy on the WGS 84 ellipsoid: distances, regions and satellite passes. Angles are in degrees."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

WGS84 = "EPSG:4326"
PASS_SECONDS = 1800  #: longer than a swath takes, and shorter than an orbit

_DAY = 86_400
_EQUATORIAL_RADIUS = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3


def wrapped(longitude: np.ndarray) -> np.ndarray:
    """Wrap longitudes into the range from -180 up to 180."""
    return (longitude + 180) % 360 - 180


def metres_between(start: tuple[np.ndarray, np.ndarray], end: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Return ``[2, ...]``: how far east and north ``end`` lies of ``start``, two nearby longitudes and latitudes."""
    (start_lon, start_lat), (end_lon, end_lat) = start, end
    latitude = np.radians((start_lat + end_lat) / 2)
    squeeze = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
    parallel_radius = _EQUATORIAL_RADIUS * np.cos(latitude) / np.sqrt(squeeze)
    meridian_radius = _EQUATORIAL_RADIUS * (1 - _ECCENTRICITY_SQUARED) / squeeze**1.5
    east = parallel_radius * np.radians(wrapped(end_lon - start_lon))
    north = meridian_radius * np.radians(end_lat - start_lat)
    return np.stack([east, north])


def moved(start: tuple[np.ndarray, np.ndarray], metres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the places that lie ``metres`` ``[2, P]`` east and north of these."""
    east, north = metres
    bearing = np.degrees(np.arctan2(east, north))
    lon, lat, _ = _ellipsoid().fwd(*(np.ravel(each).tolist() for each in (*start, bearing, np.hypot(east, north))))
    return np.array(lon), np.array(lat)


def in_space(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Convert places on the ellipsoid to Earth-centred metres (ECEF) ``[..., 3]``, as a KD-tree needs them."""
    normal = to_directions(lon, lat)
    radius = _EQUATORIAL_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * normal[..., 2:] ** 2)
    return radius * normal * [1, 1, 1 - _ECCENTRICITY_SQUARED]


def to_directions(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Convert places to unit vectors ``[..., 3]``, which interpolate across the antimeridian and the poles."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def from_directions(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert vectors ``[..., 3]`` of any length to longitude and latitude."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


@cache
def _ellipsoid() -> Any:
    from pyproj import Geod

    return Geod(ellps="WGS84")


@dataclass(eq=False)
class Area:
    """A region in metres east and north of its own centre, so that the antimeridian and the poles are no exception.

    Attributes:
        lon: The centre's longitude; ``lat`` is its latitude.
        shape: A shapely geometry, in the azimuthal equidistant projection about the centre.
        margin: Metres by which the true region may be larger all round.
    """

    lon: float
    lat: float
    shape: Any = None
    margin: float = 0.0

    @classmethod
    def around(cls, lon: np.ndarray, lat: np.ndarray) -> Self:
        """Return the convex hull of one or more places. If they are a sample, it falls short by their spacing."""
        import shapely

        area = cls(*map(float, from_directions(to_directions(lon, lat).mean(0))))
        area.shape = shapely.convex_hull(shapely.multipoints(area.projected(lon, lat)))
        area.margin = float(np.clip(math.sqrt(area.shape.area / len(lon)), 1_000, 10_000))
        return area

    @cached_property
    def radius(self) -> float:
        """The distance in metres from the centre within which the whole region lies."""
        return math.hypot(*np.nan_to_num(np.abs(self.shape.bounds)).reshape(2, 2).max(0))

    def projected(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Project places to the region's own metres ``[P, 2]``."""
        count = len(lon)
        degrees, _, metres = _ellipsoid().inv([self.lon] * count, [self.lat] * count, *np.array([lon, lat]).tolist())
        return np.array(metres)[:, None] * np.stack([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))], 1)

    def holds(self, lon: np.ndarray, lat: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Return which places lie in the region, or within ``margin`` metres of it."""
        import shapely

        shapely.prepare(self.shape)
        places = self.projected(lon, lat)
        if margin == 0:
            return shapely.intersects_xy(self.shape, *places.T)
        return shapely.dwithin(self.shape, shapely.points(places), margin)


def same_pass(first: ArrayLike, second: ArrayLike, have_clocks: ArrayLike) -> np.ndarray:
    """Return whether pairs of times, in seconds since 1970, are of one satellite pass.

    Where not both ``have_clocks``, the day decides. NaN is of no pass.

    >>> same_pass([0, 0], [7200, 7200], [True, False]).tolist()
    [False, True]
    """
    same_day = np.floor(np.divide(first, _DAY)) == np.floor(np.divide(second, _DAY))
    return np.where(have_clocks, np.abs(np.subtract(first, second)) <= PASS_SECONDS, same_day)
