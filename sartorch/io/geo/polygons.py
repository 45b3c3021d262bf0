"""Polygons from GeoJSON, a shapefile (zipped or not) or a GeoPackage."""

import json
import logging
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.faults import reading
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.georeference import reprojected
from sartorch.io.geo.layers import GEOPACKAGE_SIGNATURE
from sartorch.io.text.decoding import read_text

log = logging.getLogger(__name__)

_SHAPEFILE = b"\x00\x00\x27\x0a"
_BATCH = 4096  # shapes that are held at once while they are measured
_MOST_CROSSINGS = 5000
_NEARBY = 8  # times a box's size: how far around it shapes are cached for the next
_EPSG_CODE = re.compile(r"EPSG\D*(?:[\d.]*[:/])?(\d+)$", re.IGNORECASE)


class Polygons:
    """Many polygons, kept as WKB until they are wanted."""

    def __init__(self, encoded: list[bytes], crs: Any) -> None:
        import shapely

        self.encoded = np.array(encoded, dtype=object)
        self.crs = crs
        batches = (self.encoded[start : start + _BATCH] for start in range(0, len(encoded), _BATCH))
        self.bounds = np.concatenate([shapely.bounds(shapely.from_wkb(batch)) for batch in batches])
        self.cache: dict[bytes, np.ndarray] = {}  # by the bounds that they were cut to

    def within(self, bounds: np.ndarray) -> list[Any]:
        """The shapely polygons, cut to ``bounds``: west, south, east and north."""
        if not _intersect(self.bounds, bounds).any():
            return []
        return list(_clipped(self._near(bounds), bounds))

    def _near(self, bounds: np.ndarray) -> np.ndarray:
        """Those cut to a larger box. A continent has a million corners, which are too many to go through each time."""
        import shapely

        for key, shapes in self.cache.items():
            held = np.frombuffer(key)
            if (held[:2] <= bounds[:2]).all() and (bounds[2:] <= held[2:]).all():
                return shapes
        room = _NEARBY * (bounds[2:] - bounds[:2])
        larger = np.concatenate([bounds[:2] - room, bounds[2:] + room])
        shapes = _clipped(shapely.from_wkb(self.encoded[_intersect(self.bounds, larger)]), larger)
        self.cache = dict(list(self.cache.items())[-_NEARBY:]) | {larger.tobytes(): shapes}
        return shapes


def holds_polygons(path: Path) -> bool:
    """Whether the file is meant as polygons, and not as an image."""
    return path.suffix.lower() in (".geojson", ".json", ".shp", ".gpkg", ".zip")


def read_polygons(path: Path) -> Polygons:
    """All the polygons of a file. Points and lines are left out."""
    import shapely

    with reading(path):
        with path.open("rb") as file:
            start = file.read(len(GEOPACKAGE_SIGNATURE))
        if start.startswith((_SHAPEFILE, GEOPACKAGE_SIGNATURE)):
            shapes, crs = _through_ogr(str(path.absolute()))
        elif path.suffix.lower() == ".zip":
            shapes, crs = _through_ogr(_zipped_shapefile(path))
        else:  # never through OGR, which would follow a link in the text
            shapes, crs = _read_geojson(path)
        polygons = _made_valid(_polygons_among(shapes))
        if len(polygons) == 0:
            raise InputError("it holds no polygons. Give the areas to leave out, not their outlines or points.")
        return Polygons(list(shapely.to_wkb(polygons, output_dimension=2)), _checked(crs, polygons, path))


def _made_valid(polygons: np.ndarray) -> np.ndarray:
    """One that crosses itself cannot be cut. Mending it takes long with many crossings, and cannot be stopped."""
    import shapely

    crossings = 0
    for polygon in polygons[~shapely.is_valid(polygons)]:
        rings = map(shapely.get_coordinates, shapely.get_rings(polygon))
        edges = shapely.linestrings(np.concatenate([np.stack([xy[:-1], xy[1:]], 1) for xy in rings]))
        tree = shapely.STRtree(edges)
        for start in range(0, len(edges), 64):
            crossings += tree.query(edges[start : start + 64], "crosses").shape[1] / 2
            if crossings > _MOST_CROSSINGS:
                raise InputError(
                    f"its polygons cross themselves over {_MOST_CROSSINGS:,} times, which is the limit. Check the "
                    "order of their points, or fix the geometries in a GIS."
                )
    return _polygons_among(shapely.make_valid(polygons))


def _through_ogr(name: str) -> tuple[np.ndarray, Any]:
    """The shapes of every layer, in the CRS of the first."""
    import pyogrio
    import shapely
    from rasterio.crs import CRS

    layers = []
    for layer, kind in pyogrio.list_layers(name):
        if kind is not None:
            about, _, encoded, _ = pyogrio.raw.read(name, layer=layer, columns=[], force_2d=True)
            layers.append(
                (shapely.from_wkb(encoded, on_invalid="fix"), about["crs"] and CRS.from_user_input(about["crs"]))
            )
    if not layers:
        raise InputError("it holds no layer of shapes. Give one with polygons.")
    (shapes, crs), *others = layers
    for more, own in others:
        if own and crs:
            more = shapely.transform(more, lambda xy, own=own: np.stack(reprojected(own, crs, *xy.T), 1))
        shapes = np.concatenate([shapes, more])
    return shapes, crs


def _zipped_shapefile(path: Path) -> str:
    """OGR's name for the one shapefile in a zip."""
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.lower().endswith(".shp") and "__MACOSX" not in name]
        if len(names) == 1:
            with archive.open(names[0]) as file:
                if file.read(len(_SHAPEFILE)) == _SHAPEFILE:
                    return f"/vsizip/{{{path.absolute()}}}/{names[0]}"
    raise InputError("it is a zip, but not of one shapefile. Unpack it, and give the file that is the mask.")


def _read_geojson(path: Path) -> tuple[np.ndarray, Any]:
    """People edit these files, so a fault is not put down to a bad copy."""
    from shapely.errors import ShapelyError

    text = read_text(path)
    try:
        return _from_geojson(json.loads(text))
    except InputError:
        raise
    except (AttributeError, KeyError, RecursionError, ShapelyError, TypeError, ValueError) as error:
        cause = f"an object has no {error}" if isinstance(error, KeyError) else error
        raise InputError(f"it is not valid GeoJSON ({cause}). Correct that, or export it again.") from error


def _from_geojson(content: dict[str, Any]) -> tuple[np.ndarray, Any]:
    """GeoJSON is in WGS 84, unless it names another CRS as its older standard allowed."""
    import shapely.geometry
    from rasterio.crs import CRS

    if not isinstance(content, dict) or "type" not in content:
        raise InputError("it is JSON, but not GeoJSON. Give polygons, or an image.")
    name = str((content.get("crs") or {}).get("properties", {}).get("name", ""))
    code = _EPSG_CODE.search(name)
    shapes = [shapely.geometry.shape(geometry) for geometry in _geometries(content)]
    return np.array(shapes, dtype=object), CRS.from_epsg(int(code[1])) if code else CRS.from_string(WGS84)


def _geometries(item: dict[str, Any] | None) -> Iterator[dict[str, Any]]:
    if item is None:
        return
    if item["type"] == "FeatureCollection":
        for feature in item["features"]:
            yield from _geometries(feature)
    elif item["type"] == "Feature":
        yield from _geometries(item.get("geometry"))
    else:
        yield item


def _checked(crs: Any, polygons: np.ndarray, path: Path) -> Any:
    """The CRS, which must suit the coordinates. Without one, those that can be degrees are taken for that."""
    import shapely
    from rasterio.crs import CRS

    west, south, east, north = np.abs(shapely.total_bounds(polygons))
    can_be_degrees = max(west, east) <= 360 and max(south, north) <= 91
    if not can_be_degrees and (not crs or crs.is_geographic):
        raise InputError(
            "its coordinates are not degrees, and it names no other CRS. Save it in WGS 84, or with a .prj."
        )
    if not crs:
        log.warning("%s names no CRS, and is read as degrees of WGS 84.", path)
    return crs or CRS.from_string(WGS84)


def _polygons_among(shapes: np.ndarray) -> np.ndarray:
    """Also those within collections."""
    import shapely

    parts = shapely.get_parts(shapely.get_parts(shapes))
    return parts[(shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)]


def _intersect(boxes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    west, south, east, north = bounds
    return (boxes[:, 0] <= east) & (boxes[:, 1] <= north) & (boxes[:, 2] >= west) & (boxes[:, 3] >= south)


def _clipped(shapes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    import shapely

    shapes = shapes[_intersect(shapely.bounds(shapes), bounds)]
    return _polygons_among(shapely.clip_by_rect(shapes, *bounds))
