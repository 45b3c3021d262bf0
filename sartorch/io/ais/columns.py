"""The columns of an AIS table: finding them under any vendor's names, and converting their cells to reports."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sartorch.errors import InputError
from sartorch.io.ais.reports import Identity, Reports, Spacing, Tally, as_identity, is_no_ship
from sartorch.io.ais.units import course_unit, speed_unit, stated_unit, without_unit
from sartorch.io.tables import (
    COMPACT_TIME,
    MISSING,
    column_name,
    day_comes_first,
    has_clock,
    is_ambiguous,
    parse_time,
    time_column,
)
from sartorch.io.text import tidy
from sartorch.io.zones import utc_offset, without_zone, zone_in

# What each column may be called, as ``column_name`` spells it. The first name that a table has counts.
_NAMES = {
    "mmsi": ("mmsi", "ssvid", "userid", "sourcemmsi", "mmsinumber"),
    "segment": ("segid",),  # Global Fishing Watch's tracks have the MMSI at its start, and nowhere else
    "lon": ("lon", "longitude", "long", "lng"),
    "lat": ("lat", "latitude"),
    "geometry": ("geometry",),  # GeoParquet
    "knots": ("sog", "speed", "speedoverground"),
    "course": ("cog", "course", "courseoverground"),
    "length": ("length", "vessellength", "shiplength"),
    "bow": ("tobow", "dimbow", "dimensiontobow", "dima"),
    "stern": ("tostern", "dimstern", "dimensiontostern", "dimb"),
    "message": ("msgtype", "messagetype", "messagenr", "messageid", "msgid"),
    "station": ("typeofmobile",),  # the Danish Maritime Authority lists base stations, buoys and aircraft too
    "name": ("vesselname", "shipname", "name"),
    "type": ("shiptype", "vesseltype", "shipandcargotype", "typename", "type"),
    "imo": ("imo", "imonumber", "imonr", "imono"),
}
_MARINE_CADASTRE = ("basedatetime", "basedateti")  # the title of its times, and what a shapefile keeps of that
TIME_NAMES = (
    *_MARINE_CADASTRE,
    "tspos",
    "dtpos",
    "positiontimestamp",
    "timestampexternal",
    "timestamp",
    "datetime",
    "msgtime",
    "tstamp",
    "time",
    "t",
    "date",
)
NEEDED = "an MMSI, a time, a longitude and a latitude"
_NO_SHIP = (
    r"(?i)^\s*(base.?station|aton|(virtual )?aids? to navigation|navigation aid|buoy|(sar|search and rescue) air\w+"
    r"|(ais.)?sart|search and rescue transponder|man overboard.*|emergency pirb)\s*$"
)

_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_ROUNDED = r"^\s*\d([.,]\d{0,5})?[eE]"  # as a spreadsheet saves an MMSI in a narrow column, which joins many ships
_EMPTY = pa.array([*MISSING, "unknown", "undefined"])
_PROBED = 64  # cells on which a cast is tried first: Arrow fails slowly, with a message for each
_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_MOST_MESSAGE = 28  # a column that goes beyond it numbers the messages, and does not give their types
_WORDS = {"mmsi": "MMSI", "lon": "longitude", "lat": "latitude", "knots": "speed"}  # for messages


def ais_columns(titles: Sequence[str], geometry: bool = False) -> dict[str, int] | None:
    """Return the index of each column that is read, or None if a required one is missing."""
    time = time_column(titles, TIME_NAMES)
    if time is None:
        return None
    places = {"time": time}
    for key, aliases in _NAMES.items():
        names = [column_name(without_unit(key, title)) for title in titles]
        if present := [names.index(name) for name in aliases if name in names]:
            places[key] = present[0]
    if column_name(without_zone(titles[time])) == "time" and (date := time_column(titles, ["date"])) is not None:
        places["date"] = date
    has_degrees = places.keys() >= {"lon", "lat"}
    if has_degrees or not geometry:
        places.pop("geometry", None)
    if "mmsi" in places:
        places.pop("segment", None)
    return places if places.keys() & {"mmsi", "segment"} and (has_degrees or "geometry" in places) else None


class Converter:
    """A converter of one table's batches of rows to reports.

    Args:
        titles: Of all the table's columns.
        spacing: Tells the times at which ships' names are wanted.
        tally: Counts the rows.
        geometry: Whether a column may hold points in WKB.

    Attributes:
        places: The index of each column that is read, by its key.
    """

    def __init__(self, titles: Sequence[str], spacing: Spacing, tally: Tally, geometry: bool = False) -> None:
        self.places = ais_columns(titles, geometry) or {}
        if not self.places:
            raise InputError(
                f"it needs columns for {NEEDED}, and has {', '.join(titles)[:300] or 'none'}. "
                "Call them mmsi, timestamp, lon and lat."
            )
        self._titles = {key: titles[place] for key, place in self.places.items()}
        self._spacing = cache(spacing)
        self._tally = tally
        self._units = {key: stated_unit(key, self._titles.get(key, "")) for key in ("knots", "course", "length")}
        is_marine_traffic = {"speed", "status", "shipid"} <= set(map(column_name, titles))
        self._usual_units = {"knots": 0.1 if is_marine_traffic else 1, "course": 1, "length": 1}
        self._time_title = " ".join(self._titles[key] for key in ("time", "date") if key in self.places)
        self._zone = zone_in(self._time_title)
        self._zone_problem = ""
        self._day_first: bool | None = None
        if "station" in self.places or titles[0].startswith("# Timestamp"):  # the Danish Maritime Authority's
            self._day_first = True

    def reports(self, columns: Mapping[str, Any]) -> Reports:
        """Convert Arrow arrays of text or of any fitting type, by the keys of ``places``, to reports."""
        columns = {key: _decoded(column) for key, column in columns.items()}
        if "segment" in columns:
            columns["mmsi"] = pc.list_element(pc.split_pattern(columns["segment"], "-", max_splits=1), 0)
        if "date" in columns:
            columns["time"] = _with_dates(columns["time"], columns["date"])
        self._tally.rows += len(columns["time"])
        fields = {key: _numbers(columns, key) for key in ("mmsi", "lon", "lat", "knots", "course", "length")}
        if "length" not in columns and "bow" in columns:
            fields["length"] = _numbers(columns, "bow") + _numbers(columns, "stern")
        if "geometry" in columns:
            import shapely

            points = shapely.from_wkb(columns["geometry"].to_numpy(zero_copy_only=False))
            fields |= {"lon": shapely.get_x(points), "lat": shapely.get_y(points)}
        fields["time"] = self._times(columns["time"])
        message = _message_types(columns)
        self._convert_units(fields, ~is_no_ship(fields["mmsi"], message, fields["knots"]))
        fields["identity"] = self._identities(columns, fields["time"])
        return self._tally.screened(fields, message, partial(self._describe, columns, fields))

    def _describe(self, columns: Mapping[str, Any], fields: Mapping[str, np.ndarray], key: str, row: int) -> str:
        cell = columns[key][row].as_py() if key in columns else float(fields[key][row])
        if cell in (None, ""):
            return f"no {_WORDS.get(key, key)}"
        problem = f" ({self._zone_problem.rstrip('.') or 'write it as 2024-01-31T05:50:12Z'})" if key == "time" else ""
        return f"the {_WORDS.get(key, key)} {str(cell)[:80]!r}{problem}"

    def _convert_units(self, fields: dict[str, np.ndarray], is_ship: np.ndarray) -> None:
        """Bring speeds, courses and lengths to knots, degrees and metres. The first rows that show a unit settle it."""
        if column_name(self._titles["time"]) in _MARINE_CADASTRE:
            # MarineCadastre's files of 2015 to 2020 have read the speed's 10 bits and the course's 12 as signed.
            for key, turn in (("knots", 102.4), ("course", 409.6)):
                fields[key] = np.where(fields[key] < 0, fields[key] + turn, fields[key])
        for key, find_unit in (("knots", speed_unit), ("course", course_unit)):
            if self._units[key] is None and key in self.places:
                self._units[key] = find_unit({name: column[is_ship] for name, column in fields.items()})
        for key, factor in self._units.items():
            fields[key] = fields[key] * (factor or self._usual_units[key])

    def _identities(self, columns: Mapping[str, Any], times: np.ndarray) -> np.ndarray:
        """Return each row's ``Identity`` or None. Only rows of wanted times have one, as text is slow to convert."""
        identities = np.full(len(times), None)
        if not columns.keys() & {"name", "type", "imo"}:
            return identities
        minutes = pa.array(np.nan_to_num(times).astype(np.int64) // 60 * 60).dictionary_encode()
        is_wanted = np.fromiter(map(self._spacing, minutes.dictionary.to_numpy().tolist()), float) < math.inf
        rows = np.flatnonzero(is_wanted[minutes.indices.to_numpy()])
        texts = [
            columns[key].take(rows).cast(pa.string()).fill_null("") if key in columns else pa.repeat("", len(rows))
            for key in ("name", "type", "imo")
        ]
        if column_name(self._titles.get("type", "")) == "type":  # which may be the type of the message
            texts[1] = pc.replace_substring_regex(texts[1], r"^[12]?\d$", "")
        distinct = pc.binary_join_element_wise(*texts, "\0").dictionary_encode()
        found = map(_identity, distinct.dictionary.to_numpy(zero_copy_only=False))
        identities[rows] = np.fromiter(found, object)[distinct.indices.to_numpy()]
        return identities

    def _times(self, column: Any) -> np.ndarray:
        """Return seconds since 1970, or NaN. Arrow converts the usual forms, and ``parse_time`` any other."""
        if pa.types.is_timestamp(column.type):
            seconds = _floats(column.cast(pa.int64())) / _SECOND[column.type.unit]
            return seconds if column.type.tz or not self._zone else self._in_utc(seconds)
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            _floats(column[:_PROBED])
            unix = _floats(column)
            seconds = unix / 1000.0 ** np.searchsorted([1e11, 1e14, 1e17], unix)
            if not ((unix > 1e11) & (unix < 3e11) | (unix > 1e13) & (unix < 3e13)).any():  # which are compact times
                return np.where((seconds > 1e8) & (seconds < 1e10), seconds, np.nan)
            column = column.cast(pa.int64(), safe=False)
        text = column.cast(pa.string())
        with suppress(pa.ArrowInvalid):
            return self._times(_timestamps(text))
        distinct = text.fill_null("").dictionary_encode()
        texts = list(map(tidy, distinct.dictionary.to_pylist()))
        if self._day_first is None:
            self._day_first = day_comes_first(texts, self._time_title)
        return np.array(list(map(self._time, texts)), float)[distinct.indices.to_numpy()]

    def _time(self, text: str) -> float:
        try:
            return parse_time(text, self._day_first, self._zone) if has_clock(text) else math.nan
        except InputError as error:
            if self._day_first is None and is_ambiguous(text):
                raise
            self._zone_problem = str(error) if self._zone and self._zone in str(error) else ""
            return math.nan

    def _in_utc(self, clocks: np.ndarray) -> np.ndarray:
        """Convert times in the title's zone, whose offset can only change at a quarter of an hour."""
        quarters, inverse = np.unique(clocks // 900 * 900, return_inverse=True)
        offsets = np.full(len(quarters), np.nan)
        for index in np.flatnonzero(np.isfinite(quarters)):
            try:
                offsets[index] = utc_offset(self._zone, quarters[index])
            except InputError as error:
                self._zone_problem = str(error)
        return clocks - offsets[inverse]


@lru_cache(maxsize=1 << 16)
def _identity(joined: str) -> Identity | None:
    return as_identity(*joined.rsplit("\0", 2))


def _timestamps(text: Any) -> Any:
    """Convert times in ISO 8601, long or compact, and raise ``ArrowInvalid`` unless all are such and have a clock."""
    if pc.any(pc.match_substring_regex(text[:_PROBED], COMPACT_TIME)).as_py():
        text = pc.replace_substring_regex(text, r"^(\d{4})(\d\d)(\d\d)[-_ ]?(\d\d)(\d\d)(\d\d)", r"\1-\2-\3T\4:\5:\6")
    if pc.all(pc.match_substring(text, ":")).as_py():
        for zone in (None, "UTC"):
            with suppress(pa.ArrowInvalid):
                text[:_PROBED].cast(pa.timestamp("us", zone))
                return text.cast(pa.timestamp("us", zone))
    raise pa.ArrowInvalid("not ISO 8601")


def _with_dates(times: Any, dates: Any) -> Any:
    """Put each row's date before its time, where that is only a time of day."""
    if not (pa.types.is_string(times.type) or pa.types.is_time(times.type)):
        return times
    text = times.cast(pa.string())
    whole = pc.binary_join_element_wise(dates.cast(pa.string()), text, " ")
    return pc.if_else(pc.match_substring_regex(text, r"^\s*\d\d?:\d\d"), whole, text)


def _message_types(columns: Mapping[str, Any]) -> np.ndarray:
    """Return each row's type of message, or NaN. A sender that words call no ship gets that of an aid to navigation."""
    message = _numbers(columns, "message")
    if 2 * (message > _MOST_MESSAGE).sum() > len(message):
        message = np.full(len(message), np.nan)
    for key in columns.keys() & {"station", "type"}:
        kinds = columns[key].unique()
        others = kinds.filter(pc.match_substring_regex(kinds.cast(pa.string()), _NO_SHIP))
        if len(others):
            message = np.where(pc.is_in(columns[key], others).to_numpy(zero_copy_only=False), 21, message)
    return message


def _numbers(columns: Mapping[str, Any], key: str) -> np.ndarray:
    """Return a column as floats: NaN for a blank cell or a missing column, and infinity for what is no number."""
    if key not in columns:
        return np.full(len(columns["time"]), np.nan)
    column = columns[key]
    if key == "mmsi" and pa.types.is_string(column.type) and not pc.all(pc.ascii_is_decimal(column)).as_py():
        column = pc.if_else(pc.match_substring_regex(column, _ROUNDED), "inf", column)
    with suppress(pa.ArrowInvalid):
        _floats(column[:_PROBED])
        return _floats(column)
    text = pc.replace_substring_regex(column, r"[\s\x{a0}\x{202f}\x{200b}\x{feff}°'’]", "")
    if key == "mmsi":
        text = pc.replace_substring_regex(text, r"[.,](\d{3})", r"\1")
    text = pc.replace_substring(pc.replace_substring(text, ",", "."), "−", "-")
    otherwise = pc.if_else(pc.is_in(pc.utf8_lower(text), _EMPTY), "nan", "inf")
    return _floats(pc.if_else(pc.match_substring_regex(text, _NUMBER), text, otherwise))


def _decoded(column: Any) -> Any:
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    return column.cast(pa.string()) if pa.types.is_large_string(column.type) else column


def _floats(column: Any) -> np.ndarray:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
