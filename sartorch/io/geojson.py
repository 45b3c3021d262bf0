"""GeoJSON output."""

import json
from collections.abc import Iterable, Sequence
from typing import Any


def format_geojson(outlines: Iterable[tuple[Sequence[Sequence[float]], dict[str, Any]]]) -> bytes:
    """A collection of polygons, each from its corners in WGS 84 (longitude first) and its properties."""
    features = []
    for corners, properties in outlines:
        # Beside the antimeridian, corners stay on the first one's side, and may pass 180°.
        ring = [[lon - 360 * round((lon - corners[0][0]) / 360), lat] for lon, lat in corners]
        (ax, ay), (bx, by), (cx, cy) = ring[:3]
        if (bx - ax) * (cy - ay) < (by - ay) * (cx - ax):  # the standard wants them anticlockwise
            ring.reverse()
        geometry = {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}
        features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    return (json.dumps({"type": "FeatureCollection", "features": features}) + "\n").encode()
