"""Read detections or labels from a table or a vector layer, whoever wrote it, and find the columns that matter."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io import tables
from sartorch.io.geo import frames
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.frames import DataFrame, frame_of, has_shapes, shapes_of, with_shapes, without_shapes
from sartorch.io.geo.vectors import holds_vectors, read_vectors
from sartorch.io.labels.shapes import CORNERS, is_set
from sartorch.io.labels.verdicts import COLUMN, verdicts_in
from sartorch.io.tables import MISSING, numbers, texts
from sartorch.io.text import column_name, tidy
from sartorch.io.times import has_clock, states_zone, time_column, zone_column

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
_MARKS_OF_TARGETS = {"score", *NAMES["label"][:2], "image"}  # a layer with one of these columns holds targets
_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}")
_DECIMAL = re.compile(r"\s*[-+]?\d*,?\d+([eE][-+]?\d+)?\s*")
_MIDNIGHT = re.compile(r"[T ](0?0:00(:00(\.0+)?)?|12:00(:00)? AM)$")  # with no zone: a date, as tools write one
_MEASURES = {"lon", "lat", "x", "y", "lengthm", "length", "score", *CORNERS}
_READ = _MEASURES.union(*NAMES.values())


def read_frame(path: Path, encoding: str | None = None) -> DataFrame:
    """Read a CSV with ``lon,lat``, ``x,y`` or a box's corners; or GeoJSON, a shapefile or a GeoPackage in any CRS.

    The columns keep the file's own titles. A CSV gives text, as ``read_cells`` does, and a layer a ``GeoDataFrame``.
    A zone that is stated above a CSV's header becomes the column ``timezone``, so that it stays with the rows.
    """
    if path.suffix.lower() == ".kml":
        raise InputError(f"Cannot read {path}: KML is only written. Give a .csv, .geojson, .gpkg or .shp.")
    if holds_vectors(path):
        return from_layers(list(layers_of_targets(read_vectors(path, encoding=encoding), path).values()), str(path))
    found = (tables.find_columns(path, {key: NAMES[key] for key in keys}) for keys in _PLACES)
    table = tables.read_cells(path, list(next(filter(None, found), _PLACES[0])), encoding=encoding)
    # A table may have several times, and a GIS exports a layer's coordinates as X and Y beside our x and y.
    titles = [tidy(title) for title in table.attrs["titles"].values()]
    names = [title if title in ("X", "Y") else column_name(title) for title in titles]
    tables.require_once(path, (name for name in names if name in _READ and name not in NAMES["time"]))
    time, zone = _time_title(table), table.attrs["zone"]
    if time and zone not in ("", "UTC") and not states_zone(time) and zone_column(titles) is None:
        table["timezone"] = zone
    return table


def from_layers(layers: Sequence[DataFrame], source: str) -> DataFrame:
    """Join frames in WGS 84, with None for an empty shape, and number the rows for messages that name ``source``."""
    frame = frames.concatenated([layer.to_crs(WGS84) if has_shapes(layer) else layer for layer in layers])
    if has_shapes(frame):
        shapes = shapes_of(frame)
        shapes[frame.geometry.is_empty] = None
        frame = with_shapes(without_shapes(frame), shapes)
    frame.index = (frame.index + 1).rename("feature")
    frame.attrs = {"source": source}
    return frame


def by_keys(frame: DataFrame) -> DataFrame:
    """Return the attributes under the keys of ``NAMES``, and the other columns as ``column_name`` spells them."""
    table = without_shapes(frame)
    names = [column_name(str(title)) for title in table.columns]
    if time := _time_title(table):  # of several, such as a local time and one in UTC
        names = [
            "time" if str(title) == time else "" if name == "time" else name
            for title, name in zip(table, names, strict=True)
        ]
    chosen = {next((name for name in aliases if name in names), key): key for key, aliases in NAMES.items()}
    table = table.set_axis([chosen.get(name, name) for name in names], axis="columns")
    return table.loc[:, ~table.columns.duplicated(keep="last")]


def _time_title(frame: DataFrame) -> str:
    """Return the title of the column that gives the time, or an empty string if none does."""
    place = time_column(list(map(str, frame.columns)), NAMES["time"])
    return "" if place is None else str(frame.columns[place])


def targets_in(frame: DataFrame) -> DataFrame:
    """Return what each row says of its target, in columns that are always there. The shapes are kept.

    Returns:
        ``image``, ``label``, ``id``, ``time`` and ``verdict`` as text, which is empty where the row has none. ``lon``,
        ``lat``, ``length_m`` and the time's ``seconds`` since 1970, or NaN. Whether the time ``has_clock``, and whether
        the row is ``ignored``, as neither a target nor clutter.
    """
    table = by_keys(frame)
    words = {name: texts(table, name).tolist() for name in ("image", "label", "id", "time")}
    words[COLUMN] = verdicts_in(table)
    lon, lat = _places(table, shapes_of(frame)).T
    is_in_metres = not {"lengthm", "x", "xmin"}.intersection(table)  # beside pixels, a plain `length` is in pixels too
    length_m = numbers(table, "length" if is_in_metres else "lengthm", below=10_000).replace(0, math.nan)
    is_doubtful = (texts(table, "confidence").str.upper() == "LOW").to_numpy(bool)  # in xView3
    targets = frame_of(words).assign(
        lon=lon,
        lat=lat,
        length_m=length_m.to_numpy(),
        seconds=tables.times(table, "time", _time_title(frame)).to_numpy(),
        has_clock=np.array([has_clock(time) and not _MIDNIGHT.search(time) for time in words["time"]], bool),
        ignored=flags(table, "ignore", "ignored", "difficult", "iscrowd") | is_doubtful,
    )
    return with_shapes(targets, shapes_of(frame)) if has_shapes(frame) else targets


def flags(frame: DataFrame, *names: str) -> np.ndarray:
    """Return where any of these columns is true. An empty cell is not, and neither is a column that the frame lacks."""
    are_set = np.zeros(len(frame), bool)
    for name in set(names).intersection(frame):
        are_set |= np.array([is_set(cell) for cell in frame[name]], bool)
    return are_set


def typed(table: DataFrame) -> DataFrame:
    """Convert a CSV's columns to booleans or numbers where that loses nothing: ``007`` and ``1.10`` stay text.

    Places, lengths and scores are numbers however they are spelt.
    """
    measures = {alias: key for key in _MEASURES for alias in NAMES.get(key, [key])}
    columns = {}
    for title, column in table.items():
        cells = column.tolist()
        if table.attrs["decimal"] == "," and all(each.lower() in MISSING or _DECIMAL.fullmatch(each) for each in cells):
            cells = [cell.replace(",", ".") for cell in cells]
        columns[title] = _typed([tables.unescaped(cell) for cell in cells])
        if (key := measures.get(column_name(title))) and any(isinstance(cell, str) for cell in columns[title]):
            with suppress(InputError):
                columns[title] = numbers(table, title, 360.001 if key in ("lon", "lat") else math.inf).tolist()
    return frame_of(columns)


def _places(table: DataFrame, shapes: np.ndarray) -> np.ndarray:
    """Return longitudes and latitudes ``[K, 2]``. A shape counts first: a GIS moves it, and leaves the columns."""
    has_shape = np.array([shape is not None for shape in shapes], bool)
    others = table[~has_shape]
    places = np.empty((len(table), 2))
    places[~has_shape] = np.column_stack([numbers(others, "lon", below=360.001), numbers(others, "lat", below=90.001)])
    if has_shape.any():
        places[has_shape] = frames.centres_of(shapes[has_shape])
    places[np.isnan(places).any(1)] = np.nan
    return places


def layers_of_targets(layers: dict[str, DataFrame], path: Path) -> dict[str, DataFrame]:
    """Choose the layers that hold targets, since a GeoPackage may hold a whole project."""
    marked = [name for name, layer in layers.items() if _MARKS_OF_TARGETS.intersection(map(column_name, layer.columns))]
    named = [name for name in marked or layers if name.removesuffix("_found") == path.stem]
    if not named and not marked and len(layers) > 1:
        remedy = "Give that of the targets a column `label`, or export it alone."
        raise InputError(f"{path} has the layers {', '.join(layers)}. {remedy}")
    return {name: layers[name] for name in named or marked or layers}


def _typed(cells: list[str]) -> list[Any]:
    """Return cells as booleans or numbers if writing those gives the same text, and else as text. Empty is None."""
    if set(cells) <= {"True", "False", ""}:
        return [cell == "True" if cell else None for cell in cells]
    with suppress(ValueError):
        values = [None if not cell else int(cell) if _INTEGER.fullmatch(cell) else float(cell) for cell in cells]
        written = ["" if value is None else repr(value) for value in values]
        if written == cells and {"nan", "inf", "-inf"}.isdisjoint(cells):
            return values
    return [cell or None for cell in cells]
