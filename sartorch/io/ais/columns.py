"""From the columns of any AIS table to reports. The layouts differ in names and notation, not in units."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sartorch.errors import InputError
from sartorch.io.ais.reports import Reports, as_reports
from sartorch.io.text.decoding import tidy
from sartorch.io.text.tables import column_name
from sartorch.io.text.times import day_comes_first, has_clock, is_ambiguous, parse_time

# What each may be called, as ``column_name`` spells it. The first name that a table has counts.
_NAMES = {
    "mmsi": ("mmsi", "ssvid", "userid", "sourcemmsi"),
    "segment": ("segid",),  # Global Fishing Watch's tracks have the MMSI at its start, and nowhere else
    "time": ("basedatetime", "timestamp", "datetimeutc", "timestamputc", "datetime", "msgtime", "time", "t"),
    "lon": ("lon", "longitude", "long", "lng"),
    "lat": ("lat", "latitude"),
    "geometry": ("geometry",),  # GeoParquet
    "knots": ("sog", "speed", "speedknots", "speedoverground"),
    "course": ("cog", "course", "courseoverground"),
    "length": ("length", "lengthm", "vessellength", "vessellengthm"),
    "station": ("typeofmobile",),  # the Danish Maritime Authority lists base stations, buoys and aircraft too
}
NEEDED = "an MMSI, a time, a longitude and a latitude"
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_EMPTY = pa.array(["", "-", "na", "n/a", "#n/a", "nan", "null", "none", "unknown", "undefined"])
_PROBED = 64  # cells on which a cast is tried first: Arrow fails slowly, with a message for each
_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def ais_columns(titles: Sequence[str], geometry: bool = False) -> dict[str, int] | None:
    """The position of each column that is read, or None if one that is needed is not there."""
    names = list(map(column_name, titles))
    places = {}
    for key, aliases in _NAMES.items():
        if present := [names.index(name) for name in aliases if name in names]:
            places[key] = present[0]
    has_degrees = places.keys() >= {"lon", "lat"}
    if has_degrees or not geometry:
        places.pop("geometry", None)
    if "mmsi" in places:
        places.pop("segment", None)
    is_whole = "time" in places and places.keys() & {"mmsi", "segment"} and (has_degrees or "geometry" in places)
    return places if is_whole else None


class Converter:
    """Converts one table's batches of rows.

    Attributes:
        rows: How many it was given.
        faults: How many cells could not be read.
        example: The first of those.
    """

    def __init__(self, day_first: bool | None = None) -> None:
        self.day_first = day_first
        self.rows = 0
        self.faults = 0
        self.example = ""

    def reports(self, columns: Mapping[str, Any]) -> Reports:
        """From Arrow arrays by the keys of ``ais_columns``, as text or of any type that fits."""
        columns = {key: _decoded(column) for key, column in columns.items()}
        count = len(columns["time"])
        self.rows += count
        if "segment" in columns:
            columns["mmsi"] = pc.list_element(pc.split_pattern(columns["segment"], "-", max_splits=1), 0)
        numbers = {
            key: self._numbers(columns[key], key) if key in columns else np.full(count, np.nan)
            for key in ("mmsi", "lon", "lat", "knots", "course", "length")
        }
        if "geometry" in columns:
            import shapely

            points = shapely.from_wkb(columns["geometry"].to_numpy(zero_copy_only=False))
            numbers |= {"lon": shapely.get_x(points), "lat": shapely.get_y(points)}
        if "station" in columns:
            is_ship = pc.match_substring_regex(columns["station"], r"(?i)^\s*(class|$)").fill_null(True)
            numbers["mmsi"] = np.where(is_ship.to_numpy(zero_copy_only=False), numbers["mmsi"], np.nan)
        return as_reports(time=self._times(columns["time"]), **numbers)

    def note_fault(self, what: str, count: int = 1) -> None:
        """Count what could not be read."""
        self.faults += count
        self.example = self.example or what

    def _numbers(self, column: Any, key: str) -> np.ndarray:
        with suppress(pa.ArrowInvalid):
            _floats(column[:_PROBED])
            return _floats(column)
        text = pc.replace_substring_regex(column, r"[\s\x{a0}\x{202f}\x{200b}\x{feff}°'’]", "")
        grouping = pc.replace_substring_regex(text, r"[.,](\d{3})", r"\1")
        text = grouping if key == "mmsi" else pc.replace_substring(pc.replace_substring(text, ",", "."), "−", "-")
        is_number = pc.match_substring_regex(text, _NUMBER)
        faulty = column.filter(pc.invert(pc.or_(is_number, pc.is_in(pc.utf8_lower(text), _EMPTY))))
        if len(faulty):
            self.note_fault(f"the {key} {faulty[0].as_py()!r}", len(faulty))
        return _floats(pc.if_else(is_number, text, None))

    def _times(self, column: Any) -> np.ndarray:
        if pa.types.is_string(column.type) and pc.all(pc.match_substring(column, ":")).as_py():
            for zone in (None, "UTC"):
                with suppress(pa.ArrowInvalid):
                    column[:_PROBED].cast(pa.timestamp("us", zone))
                    return self._times(column.cast(pa.timestamp("us", zone)))
        if pa.types.is_timestamp(column.type):
            return _floats(column.cast(pa.int64())) / _SECOND[column.type.unit]
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            unix = _floats(column)
            return unix / 1000.0 ** np.searchsorted([1e11, 1e14, 1e17], unix)
        distinct = column.cast(pa.string()).fill_null("").dictionary_encode()
        texts = list(map(tidy, distinct.dictionary.to_pylist()))
        if self.day_first is None:
            self.day_first = day_comes_first(texts)
        return np.array(list(map(self._time, texts)), float)[distinct.indices.to_numpy()]

    def _time(self, text: str) -> float:
        try:
            if has_clock(text):
                return parse_time(text, self.day_first)
        except InputError:
            if self.day_first is None and is_ambiguous(text):
                raise
        if text:
            self.note_fault(f"the time {text!r}")
        return math.nan


def _decoded(column: Any) -> Any:
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    return column.cast(pa.string()) if pa.types.is_large_string(column.type) else column


def _floats(column: Any) -> np.ndarray:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
