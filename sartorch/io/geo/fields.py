"""A frame's columns as the fields of a GeoPackage, a shapefile or KML, with the names and types that each can hold."""

import json
import logging
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.geo.frames import DataFrame, cells_of, without_shapes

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


def as_fields(frame: DataFrame, ending: str) -> dict[str, Any]:
    """Return the arguments of ``pyogrio.raw.write`` that describe the attributes, for a file with this ending."""
    cells = cells_of(frame)
    names = _field_names(cells, _SHAPEFILE_NAME if ending == ".shp" else None)
    arrays, zones = [], {}
    for name, values, dtype in zip(names, cells.values(), without_shapes(frame).dtypes, strict=True):
        filled = [value for value in values if value is not None]
        if ending == ".gpkg" and filled and all(isinstance(value, TimeText | date) for value in filled):
            array, zones[name] = _times(values)
        else:
            array = _field(values, dtype)
        if ending == ".shp" and any(len(text.encode()) > _SHAPEFILE_TEXT for text in array if isinstance(text, str)):
            raise InputError(f"A shapefile would cut the text in {name} to {_SHAPEFILE_TEXT} bytes. Write a .gpkg.")
        arrays.append(array)
    # A GeoPackage has two columns of its own, which must not take the place of the frame's.
    taken = {name.casefold() for name in names}
    own = {"FID": _free_name("fid", taken), "GEOMETRY_NAME": _free_name("geom", taken)}
    return {
        "field_data": arrays,
        "fields": names,
        "field_mask": [np.array([value is None for value in values], bool) for values in cells.values()],
        "gdal_tz_offsets": zones,
        "layer_options": own if ending == ".gpkg" else None,
    }


def _field_names(titles: Iterable[str], most_bytes: int | None) -> list[str]:
    """Return names that differ by more than their case, as OGR needs, and warn of those that had to change."""
    names: dict[str, str] = {}
    for title in titles:
        names[title] = _free_name(title, {name.casefold() for name in names.values()}, most_bytes)
    if changed := [f"{title} as {name}" for title, name in names.items() if title not in (name, _FULL_NAMES.get(name))]:
        log.warning("This format cannot hold every column's name, and has %s.", ", ".join(changed))
    return list(names.values())


def _free_name(wanted: str, taken: set[str], most_bytes: int | None = None) -> str:
    """Return ``wanted``, cut to ``most_bytes`` and numbered if it is taken."""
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
