"""Shapes in WGS 84 with their properties, as GeoJSON (RFC 7946) has them."""

import math
from collections.abc import Sequence
from typing import Any

Feature = dict[str, Any]


def feature(corners: Sequence[Sequence[float]], properties: dict[str, Any]) -> Feature:
    """A convex polygon from its corners, longitude first. One that crosses the antimeridian is cut in two there."""
    return {"type": "Feature", "geometry": _geometry(_ring(corners)) if corners else None, "properties": properties}


def point_feature(x: float, y: float, properties: dict[str, Any]) -> Feature:
    """Longitude first."""
    return {"type": "Feature", "geometry": {"type": "Point", "coordinates": [x, y]}, "properties": properties}


def collection(features: Sequence[Feature]) -> dict[str, Any]:
    """As GeoJSON has it."""
    return {"type": "FeatureCollection", "features": list(features)}


def _ring(corners: Sequence[Sequence[float]]) -> list[list[float]]:
    """The corners anticlockwise, ending where they start, and all on the first one's side of the antimeridian."""
    first_lon, _ = corners[0]
    ring = [[lon - 360 * round((lon - first_lon) / 360), lat] for lon, lat in corners]
    if _is_clockwise(ring):
        ring.reverse()
    return [*ring, ring[0]]


def _is_clockwise(ring: list[list[float]]) -> bool:
    """Whether a convex polygon turns right, by the sign of the cross product at its first corner."""
    (ax, ay), (bx, by), (cx, cy) = ring[:3]
    return (bx - ax) * (cy - ay) < (by - ay) * (cx - ax)


def _geometry(ring: list[list[float]]) -> dict[str, Any]:
    if max(abs(lon) for lon, _ in ring) <= 180:
        return {"type": "Polygon", "coordinates": [ring]}
    import shapely

    beyond = math.copysign(360, ring[0][0])
    rings = []
    for shift in (0, beyond):
        moved = shapely.Polygon([(lon - shift, lat) for lon, lat in ring])
        piece = shapely.clip_by_rect(moved, -180, -90, 180, 90)
        if piece.area > 0:
            rings.append([list(point) for point in shapely.geometry.polygon.orient(piece).exterior.coords])
    if len(rings) == 1:
        return {"type": "Polygon", "coordinates": rings}
    return {"type": "MultiPolygon", "coordinates": [[each] for each in rings]}
