"""Read shapes and their attributes from GeoJSON, a shapefile (zipped or not) or a GeoPackage."""

import json
import logging
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.frames import DataFrame, frame_of, with_shapes
from sartorch.io.geo.layers import GEOPACKAGE_SIGNATURE, TimeText, full_column_name
from sartorch.io.source import first_bytes, reading
from sartorch.io.text import read_text

log = logging.getLogger(__name__)

VECTOR_SUFFIXES = (".geojson", ".json", ".shp", ".gpkg", ".zip")
_SHAPEFILE = b"\x00\x00\x27\x0a"
_EPSG_CODE = re.compile(r"EPSG\D*(?:[\d.]*[:/])?(\d+)$", re.IGNORECASE)


def holds_vectors(path: Path) -> bool:
    """Tell whether a file is meant as shapes, and not as an image or a table."""
    return path.suffix.lower() in VECTOR_SUFFIXES


def read_vectors(path: Path, attributes: bool = True, encoding: str | None = None) -> dict[str, DataFrame]:
    """Read each layer that has shapes as a ``GeoDataFrame`` in its own CRS, by the layer's name.

    The attributes stay Python values. Without ``attributes``, a large file is read sooner.
    """
    with reading(path):
        if first_bytes(path, len(GEOPACKAGE_SIGNATURE)).startswith((_SHAPEFILE, GEOPACKAGE_SIGNATURE)):
            layers = dict(_through_ogr(str(path.absolute()), attributes))
        elif path.suffix.lower() == ".zip":
            layers = dict(_through_ogr(_zipped_shapefile(path), attributes))
        else:  # never through OGR, which would follow a link in the text
            layers = {path.stem: _read_geojson(path, encoding)}
        if not layers:
            raise InputError("it holds no layer of shapes. Give one with points or polygons.")
        return {name: with_checked_crs(layer, path) for name, layer in layers.items()}


def with_checked_crs(layer: DataFrame, path: Path) -> DataFrame:
    """Return a layer whose CRS suits its coordinates. With no CRS, those that can be degrees are taken for that."""
    west, south, east, north = np.nan_to_num(np.abs(layer.geometry.bounds.to_numpy())).max(0, initial=0)
    can_be_degrees = max(west, east) <= 360 and max(south, north) <= 91
    if not can_be_degrees and (layer.crs is None or layer.crs.is_geographic):
        raise InputError(
            "its coordinates are not degrees, and it names no other CRS. Save it in WGS 84, or with a .prj."
        )
    if layer.crs is None:
        log.warning("%s names no CRS, and is read as degrees of WGS 84.", path)
        return layer.set_crs(WGS84)
    return layer


def _through_ogr(name: str, attributes: bool) -> Iterator[tuple[str, DataFrame]]:
    import pyogrio
    import shapely

    for layer, kind in pyogrio.list_layers(name):
        if kind is None:
            continue
        about, _, encoded, values = pyogrio.raw.read(
            name, layer=layer, columns=None if attributes else [], force_2d=True, datetime_as_string=True
        )
        fields = zip(about["fields"], values, about["dtypes"], strict=True)
        columns = {full_column_name(field): _plain_values(column, dtype) for field, column, dtype in fields}
        yield layer, with_shapes(frame_of(columns), shapely.from_wkb(encoded, on_invalid="fix"), about["crs"])


def _plain_values(column: np.ndarray, kind: str) -> list[Any]:
    """Convert a field to Python values. pyogrio gives integers and booleans as floats where one is empty."""
    convert = {"bool": bool, "int": int, "datetime": TimeText}.get(re.split(r"\d", kind)[0], lambda value: value)
    return [None if value is None or value != value else convert(value) for value in column.tolist()]  # or is NaN


def _zipped_shapefile(path: Path) -> str:
    """Return OGR's name for the one shapefile in a zip."""
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.lower().endswith(".shp") and "__MACOSX" not in name]
        if len(names) == 1:
            with archive.open(names[0]) as file:
                if file.read(len(_SHAPEFILE)) == _SHAPEFILE:
                    return f"/vsizip/{{{path.absolute()}}}/{names[0]}"
    raise InputError("it is a zip, but not of one shapefile. Unpack it, and give the file itself.")


def _read_geojson(path: Path, encoding: str | None) -> DataFrame:
    """Read GeoJSON, which is in WGS 84 unless it names another CRS as its older standard allowed."""
    import shapely.geometry

    text = read_text(path, encoding)
    try:
        content = json.loads(text)
        if not isinstance(content, dict) or "type" not in content:
            raise ValueError("it is JSON, but not GeoJSON")
        code = _EPSG_CODE.search(str((content.get("crs") or {}).get("properties", {}).get("name", "")))
        features = [(feature.get("geometry"), feature.get("properties") or {}) for feature in features_in(content)]
        shapes = [shapely.force_2d(shapely.geometry.shape(shape)) if shape else None for shape, _ in features]
        columns = dict.fromkeys(column for _, properties in features for column in properties)
        cells = {column: [properties.get(column) for _, properties in features] for column in columns}
    except (AttributeError, KeyError, RecursionError, shapely.errors.ShapelyError, TypeError, ValueError) as error:
        cause = f"an object has no {error}" if isinstance(error, KeyError) else error  # people edit these files
        raise InputError(f"it is not valid GeoJSON ({cause}). Correct that, or export it from a GIS.") from error
    return with_shapes(frame_of(cells), shapes, f"EPSG:{code[1]}" if code else WGS84)


def features_in(item: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield each feature of parsed GeoJSON. A bare geometry is given as one."""
    kind = item["type"].lower()  # shapely ignores its case too, and would drop the properties of a FEATURE
    if kind == "featurecollection":
        for feature in filter(None, item["features"]):
            yield from features_in(feature)
    else:
        yield item if kind == "feature" else {"type": "Feature", "geometry": item}
