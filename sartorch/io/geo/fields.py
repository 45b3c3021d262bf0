"""Writing a frame through OGR, with the names and types of fields that a GeoPackage, a shapefile or KML can hold."""

import json
import logging
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.frames import DataFrame, cells_of, shapes_of, without_shapes

log = logging.getLogger(__name__)

_SHAPEFILE_NAME = 10  # bytes at most in a column's name
_SHAPEFILE_TEXT = 254  # and in a cell
_FULL_NAMES = {name[:_SHAPEFILE_NAME]: name for name in ("label_score", "contrast_db", "ais_distance_m")}
_UTC = 100  # as GDAL counts zones, in quarters of an hour; 0 is no zone


class TimeText(str):
    """The ISO 8601 text of a layer's field of dates or times, which becomes such a field again in a GeoPackage."""


def full_column_name(name: str) -> str:
    """Restore the name of one of our columns that a shapefile has cut short."""
    return _FULL_NAMES.get(name, name)


def write_with_ogr(frame: DataFrame, target: Any, driver: str, layer: str) -> None:
    """Write a frame as a layer. ``GeoDataFrame.to_file`` would make text of dates and of numbers held as objects."""
    import pyogrio.raw
    import shapely

    is_shapefile = driver == "ESRI Shapefile"
    cells = cells_of(frame)
    fields: dict[str, np.ndarray] = {}
    zones = {}
    for (title, values), dtype in zip(cells.items(), without_shapes(frame).dtypes, strict=True):
        name = _free_name(title, fields, _SHAPEFILE_NAME if is_shapefile else None)
        filled = [value for value in values if value is not None]
        if driver == "GPKG" and filled and all(isinstance(value, TimeText | date) for value in filled):
            fields[name], zones[name] = _times(values)
        else:
            fields[name] = _field(values, dtype)
        if is_shapefile and any(len(text.encode()) > _SHAPEFILE_TEXT for text in fields[name] if isinstance(text, str)):
            raise InputError(f"A shapefile would cut the text in {name} to {_SHAPEFILE_TEXT} bytes. Write a .gpkg.")
    names = zip(cells, fields, strict=True)
    if changed := [f"{title} as {name}" for title, name in names if title not in (name, full_column_name(name))]:
        log.warning("This format cannot hold every column's name, and has %s.", ", ".join(changed))
    # A GeoPackage has two columns of its own, which must not take the place of the frame's.
    own_columns = {"FID": _free_name("fid", fields), "GEOMETRY_NAME": _free_name("geom", fields)}
    kinds = {shape.geom_type for shape in shapes_of(frame) if shape is not None}
    are_mixed = len({kind.removeprefix("Multi") for kind in kinds}) > 1
    kind = "Unknown" if are_mixed else max(kinds, key=len, default="Polygon")
    pyogrio.raw.write(
        target,
        shapely.to_wkb(shapes_of(frame)),
        list(fields.values()),
        list(fields),
        [np.array([value is None for value in values], bool) for values in cells.values()],
        layer=layer,
        driver=driver,
        geometry_type=kind,
        promote_to_multi=kind.startswith("Multi"),
        crs=WGS84,
        gdal_tz_offsets=zones,
        layer_options=own_columns if driver == "GPKG" else None,
        dataset_options={"NameField": "label"} if driver == "KML" else None,
    )


def _free_name(wanted: str, fields: dict[str, Any], most_bytes: int | None = None) -> str:
    """Return ``wanted``, cut to ``most_bytes`` and numbered if a field has that name. OGR ignores their case."""
    taken = {name.casefold() for name in fields}
    endings = ["", *(f"_{number}" for number in range(2, len(taken) + 2))]
    names = (wanted.encode()[: most_bytes and most_bytes - len(end)].decode(errors="ignore") + end for end in endings)
    return next(name for name in names if name.casefold() not in taken)


def _times(values: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return a column of dates or times as local times, and their zones."""
    moments = [value and datetime.fromisoformat(str(value)) for value in values]
    offsets = [moment.utcoffset() if moment else None for moment in moments]
    unit = "ms" if any(":" in str(value) for value in values) else "D"
    return (
        np.array([moment and moment.replace(tzinfo=None) for moment in moments], f"datetime64[{unit}]"),
        np.array([0 if offset is None else _UTC + offset // timedelta(minutes=15) for offset in offsets]),
    )


def _field(values: list[Any], dtype: Any) -> np.ndarray:
    """Convert a column to an array for OGR. A column of objects takes the type of its values, or else is text."""
    kind = {"b": bool, "i": int, "u": int, "f": float}.get(dtype.kind)
    types = {type(value) for value in values if value is not None}
    if kind is None and types in ({bool}, {int}, {float}, {int, float}):
        kind = float if float in types else types.pop()
    limit = 2**53 if kind is float else 2**63
    if kind is not None and all(abs(value) < limit for value in values if isinstance(value, int)):
        return np.array([0 if value is None else value for value in values], dtype=kind)
    return np.array([None if value is None else _text(value) for value in values], dtype=object)


def _text(value: Any) -> str:
    text = json.dumps(value, default=str, ensure_ascii=False) if isinstance(value, list | dict) else str(value)
    return text.encode("utf-8", "replace").decode()  # a file's name may hold bytes that are not UTF-8
