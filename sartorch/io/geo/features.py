"""Shapes in WGS 84 with their properties: as GeoJSON (RFC 7946), a GeoPackage, a shapefile or KML."""

import json
import math
import re
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.geo.earth import WGS84

Feature = dict[str, Any]  #: as GeoJSON has it

GEOJSON_ENDINGS = (".geojson", ".json")
OGR_DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".kml": "KML"}
_LAYER_NAME = re.compile(r"(?!gpkg|sqlite)[^\W\d]\w*", re.IGNORECASE)


def feature(corners: Sequence[Sequence[float]], properties: dict[str, Any]) -> Feature:
    """A convex polygon from its corners, longitude first. One that crosses the antimeridian is cut in two there."""
    return {"type": "Feature", "geometry": _geometry(_ring(corners)) if corners else None, "properties": properties}


def collection(features: Sequence[Feature]) -> dict[str, Any]:
    """As GeoJSON has it."""
    return {"type": "FeatureCollection", "features": list(features)}


def format_features(path: Path, features: Sequence[Feature], columns: Mapping[str, type]) -> dict[Path, bytes]:
    """The content of ``path``, in the format of its ending, and of the files that must lie beside it."""
    ending = path.suffix.lower()
    if ending in GEOJSON_ENDINGS:
        return {path: (json.dumps(collection(features)) + "\n").encode()}
    try:
        with tempfile.TemporaryDirectory(prefix="sartorch-") as folder:
            _write_with_ogr(Path(folder) / f"found{ending}", path.stem, features, columns)
            written = {file.suffix: file.read_bytes() for file in Path(folder).iterdir()}
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot write {path}: {error}. Set TMPDIR to a folder with room, or write a .csv.") from error
    in_same_case = str.upper if path.suffix.isupper() else str.lower
    return {path if own == ending else path.with_suffix(in_same_case(own)): data for own, data in written.items()}


def _write_with_ogr(path: Path, layer: str, features: Sequence[Feature], columns: Mapping[str, type]) -> None:
    import pyogrio.raw
    import shapely.geometry

    shapes = [shapely.geometry.shape(each["geometry"]) for each in features]
    some_are_cut = any(shape.geom_type == "MultiPolygon" for shape in shapes)
    values = [[each["properties"][name] for each in features] for name in columns]
    driver = OGR_DRIVERS[path.suffix]
    pyogrio.raw.write(
        str(path),
        shapely.to_wkb(np.array(shapes, dtype=object)),
        [_array(column, kind) for column, kind in zip(values, columns.values(), strict=True)],
        list(columns),
        layer=layer if _LAYER_NAME.fullmatch(layer) and path.suffix != ".shp" else None,
        driver=driver,
        geometry_type="MultiPolygon" if some_are_cut else "Polygon",
        promote_to_multi=some_are_cut,
        crs=WGS84,
        dataset_options={"NameField": "label"} if driver == "KML" else None,
    )


def _array(values: list[Any], kind: type) -> np.ndarray:
    if kind is str:  # a file's name may hold bytes that are no UTF-8
        return np.array([value and value.encode("utf-8", "replace").decode() for value in values], dtype=object)
    return np.array(values, dtype=kind)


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
