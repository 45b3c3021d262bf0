# LEFTOVER: use read_targets
"""Detections or labels from a table or a vector layer, whoever wrote it: one record for each row or feature."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from types import SimpleNamespace
from sartorch.io.geo.frames import rows_of, without_shapes

from sartorch.errors import InputError
from sartorch.io.geo.earth import WGS84, from_directions, to_directions
from sartorch.io.geo.vectors import holds_vectors, read_vectors
from sartorch.io.labels.box import CORNERS, is_set
from sartorch.io.text.decoding import tidy
from sartorch.io.text.tables import Row, column_name, find_columns, read_titled_table
from sartorch.io.text.times import day_comes_first, has_clock, parse_time

#: What each column may be called, as ``column_name`` spells it. The first name that a file has counts.
NAMES = {
    "image": ("image", "sceneid", "scene", "filename", "file", "path"),
    "lon": ("lon", "longitude", "long", "lng", "detectlon"),
    "lat": ("lat", "latitude", "detectlat"),
    "time": ("time", "timestamp", "datetime", "basedatetime", "detecttimestamp", "date"),
    "x": ("x", "detectscenecolumn", "column", "col"),
    "y": ("y", "detectscenerow", "row"),
    "label": ("label", "class", "classname", "category", "type"),
    "lengthm": ("lengthm", "vessellengthm"),
    **{name: (name,) for name in CORNERS},
}
_PLACES = (("lon", "lat"), ("x", "y"), CORNERS)
_MARKS_OF_TARGETS = {"score", *NAMES["label"][:2], "image"}  # of the layers of a project, one with these columns
_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}")
_DECIMAL = re.compile(r"-?(0|[1-9]\d{0,14})?([.,]\d*)?([eE][-+]?\d{1,2})?")


class Record(NamedTuple):
    """One row or feature."""

    row: Row  #: its cells as text, by the keys of ``NAMES`` where the file has such a column
    values: dict[str, Any]  #: its cells as the file names them, as numbers where they are
    shape: Any  #: of shapely's, in WGS 84; None in a table

    def place(self) -> tuple[float, float] | None:
        """Longitude and latitude. A shape counts before the columns, which a GIS does not update when it is moved."""
        if self.shape is not None:
            return _centre(self.shape)
        lon, lat = self.row.number("lon", below=360.001), self.row.number("lat", below=90.001)
        return None if lon is None or lat is None else (lon, lat)

    def length_m(self) -> float:
        """NaN if it is not known. A plain ``length`` is in pixels where the record has those."""
        in_pixels = "x" in self.row.cells or "xmin" in self.row.cells
        is_metres = "lengthm" not in self.row.cells and not in_pixels
        return self.row.number("length" if is_metres else "lengthm", below=10_000) or math.nan

    def is_ignored(self) -> bool:
        """Whether it is marked as neither a target nor clutter. xView3 says so by a low confidence."""
        flags = (self.row.text(name) for name in ("ignore", "ignored", "difficult", "iscrowd"))
        return any(map(is_set, flags)) or self.row.text("confidence").upper() == "LOW"


class Records(NamedTuple):
    """All of one file, or of one result."""

    name: str
    columns: list[str]
    items: list[Record]

    def has(self, *keys: str) -> bool:
        """Whether it has all these columns, by the keys of ``NAMES``."""
        return set(keys) <= set(_keys(self.columns))

    def times(self) -> list[float]:
        """In seconds since 1970; NaN where the cell is empty."""
        texts = [each.row.text("time") for each in self.items]
        day_first = day_comes_first(texts)
        parsed = {"": math.nan}
        for record, text in zip(self.items, texts, strict=True):
            try:
                parsed[text] = parsed[text] if text in parsed else parse_time(text, day_first)
            except InputError as error:
                raise record.row.error(str(error)) from error
        return [parsed[text] for text in texts]


def read_records(path: Path) -> Records:
    """A CSV with ``lon,lat``, ``x,y`` or a box's corners; or GeoJSON, a shapefile or a GeoPackage in any CRS."""
    if path.suffix.lower() == ".kml":
        raise InputError(f"Cannot read {path}: KML is only written. Give a .csv, .geojson, .gpkg or .shp.")
    if not holds_vectors(path):
        return _from_table(path)
    layers = _layers_of_targets([SimpleNamespace(name=k, columns=list(without_shapes(v)), attributes=rows_of(v), shapes=list(v.to_crs(WGS84).geometry)) for k, v in read_vectors(path).items()], path)
    columns = list(dict.fromkeys(name for layer in layers for name in layer.columns))
    features = [pair for layer in layers for pair in zip(layer.attributes, layer.shapes, strict=True)]
    return records_of(str(path), columns, features)


def records_of(name: str, columns: Sequence[str], features: Iterable[tuple[Mapping[str, Any], Any]]) -> Records:
    """From each feature's attributes and its shape, or None."""
    keys = _keys(columns)
    titles = dict(zip(keys, columns, strict=True))
    items = []
    for number, (attributes, shape) in enumerate(features, 1):
        values = {column: attributes.get(column) for column in columns}
        cells = {
            key: "" if value is None else tidy(str(value)) for key, value in zip(keys, values.values(), strict=True)
        }
        row = Row(cells, Path(name), number, ".", titles, counts="feature")
        items.append(Record(row, values, None if shape is None or shape.is_empty else shape))
    return Records(name, list(columns), items)


def _keys(columns: Sequence[str]) -> list[str]:
    names = list(map(column_name, columns))
    chosen = {next((name for name in aliases if name in names), key): key for key, aliases in NAMES.items()}
    return [chosen.get(name, name) for name in names]


def _layers_of_targets(layers: list[Any], path: Path) -> list[Any]:
    """A GeoPackage may hold a whole project."""
    marked = [layer for layer in layers if _MARKS_OF_TARGETS.intersection(map(column_name, layer.columns))]
    named = [layer for layer in marked or layers if layer.name.removesuffix("_found") == path.stem]
    if chosen := named or marked or (len(layers) == 1 and layers):
        return chosen
    names = ", ".join(layer.name for layer in layers)
    raise InputError(f"{path} has the layers {names}. Give that of the targets a column `label`, or export it alone.")


def _from_table(path: Path) -> Records:
    found = (find_columns(path, {key: NAMES[key] for key in keys}) for keys in _PLACES)
    titles, rows = read_titled_table(path, list(next(filter(None, found), _PLACES[0])))
    columns = list(titles.values())
    keys = _keys(columns)
    by_column = [_typed([row.text(name) for row in rows]) for name in titles]
    items = []
    for row, values in zip(rows, zip(*by_column, strict=True), strict=True):
        row.cells = {key: row.text(name) for key, name in zip(keys, titles, strict=True)}
        items.append(Record(row, dict(zip(columns, values, strict=True)), None))
    return Records(str(path), columns, items)


def _typed(cells: list[str]) -> list[Any]:
    """A column as booleans or numbers if all its cells are such, and else as text. ``007`` is text."""
    filled = [cell for cell in cells if cell]
    if set(filled) <= {"True", "False"}:
        return [cell == "True" if cell else None for cell in cells]
    if not all(_INTEGER.fullmatch(cell) or _is_decimal(cell) for cell in filled):
        return [cell or None for cell in cells]
    return [None if not cell else int(cell) if _INTEGER.fullmatch(cell) else _decimal(cell) for cell in cells]


def _is_decimal(cell: str) -> bool:
    """Not ``1,234``, which may be thousands."""
    return bool(_DECIMAL.fullmatch(cell) and re.search(r"\d[.,]|[.,]\d|\de-", cell) and not re.search(r",\d{3}$", cell))


def _decimal(cell: str) -> float:
    return float(cell.replace(",", "."))


def _centre(shape: Any) -> tuple[float, float]:
    """Its centroid, also where the antimeridian cuts it."""
    import shapely

    west, _, east, _ = shape.bounds
    if east - west < 180:
        return shape.centroid.x, shape.centroid.y
    lon, lat = from_directions(to_directions(*shapely.get_coordinates(shape).T).mean(0))
    return float(lon), float(lat)


def have_clocks(records: Sequence[Record]) -> np.ndarray:
    """Whether each one's time is more than a date."""
    return np.array([has_clock(record.row.text("time")) for record in records], bool)
