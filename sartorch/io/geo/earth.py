"""Distances on the WGS 84 ellipsoid, and places as directions from the Earth's centre. Angles are in degrees."""

from functools import cache
from typing import Any

import numpy as np

WGS84 = "EPSG:4326"

_EQUATORIAL_RADIUS = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3


def wrapped(longitude: np.ndarray) -> np.ndarray:
    """The same angle, from -180 up to 180."""
    return (longitude + 180) % 360 - 180


def metres_between(start: tuple[np.ndarray, np.ndarray], end: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """``[2, ...]``: how far east and north ``end`` lies of ``start``. Each is longitude and latitude; they are near."""
    (start_lon, start_lat), (end_lon, end_lat) = start, end
    latitude = np.radians((start_lat + end_lat) / 2)
    squeeze = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
    parallel_radius = _EQUATORIAL_RADIUS * np.cos(latitude) / np.sqrt(squeeze)
    meridian_radius = _EQUATORIAL_RADIUS * (1 - _ECCENTRICITY_SQUARED) / squeeze**1.5
    east = parallel_radius * np.radians(wrapped(end_lon - start_lon))
    north = meridian_radius * np.radians(end_lat - start_lat)
    return np.stack([east, north])


def distance_and_bearing(
    start: tuple[np.ndarray, np.ndarray], end: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Metres along the geodesic, however long, and degrees from north at its start."""
    bearing, _, metres = _ellipsoid().inv(*(np.ravel(each).tolist() for each in (*start, *end)))
    return np.array(metres), np.array(bearing)


def moved(start: tuple[np.ndarray, np.ndarray], metres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places that lie ``metres`` ``[2, P]`` east and north of these."""
    east, north = metres
    bearing = np.degrees(np.arctan2(east, north))
    lon, lat, _ = _ellipsoid().fwd(*(np.ravel(each).tolist() for each in (*start, bearing, np.hypot(east, north))))
    return np.array(lon), np.array(lat)


def in_space(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """``[..., 3]``: Earth-centred metres (ECEF) of places on the ellipsoid, for a KD-tree."""
    normal = to_directions(lon, lat)
    radius = _EQUATORIAL_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * normal[..., 2:] ** 2)
    return radius * normal * [1, 1, 1 - _ECCENTRICITY_SQUARED]


def to_directions(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """``[..., 3]``: unit vectors, which can be interpolated across the antimeridian and the poles."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def from_directions(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The longitude and latitude of vectors ``[..., 3]`` of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


@cache
def _ellipsoid() -> Any:
    from pyproj import Geod

    return Geod(ellps="WGS84")
