"""GeoJSON output, as RFC 7946 defines it."""

import json
from collections.abc import Iterable, Sequence
from typing import Any


def format_geojson(outlines: Iterable[tuple[Sequence[Sequence[float]], dict[str, Any]]]) -> bytes:
    """A collection of polygons, each from its corners in WGS 84 (longitude first) and its properties."""
    features = []
    for corners, properties in outlines:
        geometry = {"type": "Polygon", "coordinates": [_ring(corners)]}
        features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    collection = {"type": "FeatureCollection", "features": features}
    return (json.dumps(collection) + "\n").encode()


def _ring(corners: Sequence[Sequence[float]]) -> list[list[float]]:
    """The corners as the standard wants them: anticlockwise, and ending where they start."""
    first_lon, _ = corners[0]
    ring = []
    for lon, lat in corners:
        # Beside the antimeridian, corners stay on the first one's side, and may pass 180°.
        turns = round((lon - first_lon) / 360)
        ring.append([lon - 360 * turns, lat])
    if _is_clockwise(ring):
        ring.reverse()
    return [*ring, ring[0]]


def _is_clockwise(ring: list[list[float]]) -> bool:
    """Whether a convex outline turns right, by the sign of the cross product at its first corner."""
    (ax, ay), (bx, by), (cx, cy) = ring[:3]
    return (bx - ax) * (cy - ay) < (by - ay) * (cx - ax)
