"""The columns of an AIS table: finding them under any vendor's names, and converting their cells to reports."""

import math
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sartorch.errors import InputError
from sartorch.io.ais.cells import Times, as_numbers, course_unit, speed_unit, stated_unit, with_dates, without_unit
from sartorch.io.ais.reports import BETWEEN, Reports, Spacing, Tally, is_no_ship
from sartorch.io.text import column_name
from sartorch.io.times import time_column, without_zone, zone_column

# What each column may be called, as ``column_name`` spells it. The first name that a table has counts.
_NAMES = {
    "mmsi": ("mmsi", "ssvid", "userid", "sourcemmsi", "mmsinumber"),
    "segment": ("segid",),  # Global Fishing Watch's tracks have the MMSI at its start, and nowhere else
    "lon": ("lon", "longitude", "long", "lng"),
    "lat": ("lat", "latitude"),
    "geometry": ("geometry",),  # GeoParquet
    "knots": ("sog", "speed", "speedoverground"),
    "course": ("cog", "course", "courseoverground"),
    "length": ("length", "vessellength", "shiplength", "loa"),
    "bow": ("tobow", "dimbow", "dimensiontobow", "dima", "dimensiona"),
    "stern": ("tostern", "dimstern", "dimensiontostern", "dimb", "dimensionb"),
    "message": ("msgtype", "messagetype", "messagenr", "messageid", "msgid"),
    "station": ("typeofmobile",),  # the Danish Maritime Authority lists base stations, buoys and aircraft too
    "name": ("vesselname", "shipname", "name"),
    "type": ("shiptype", "vesseltype", "shipandcargotype", "typename"),
    "kind": ("type",),  # the ship's or the message's
    "imo": ("imo", "imonumber", "imonr", "imono"),
}
_MARINE_CADASTRE = ("basedatetime", "basedateti")  # the title of its times, and what a shapefile keeps of that
TIME_NAMES = (
    *_MARINE_CADASTRE,
    *("tspos", "dtpos", "positiontimestamp", "timestampexternal", "rxtime"),  # of the position or its reception
    *("timestamp", "datetime", "msgtime", "tstamp", "time", "t", "positionupdatedat", "movementdatetime", "date"),
)
NEEDED = "an MMSI, a time, a longitude and a latitude"
_NO_SHIP = (
    r"(?i)^\s*(base.?station|aton|(virtual )?aids?.?to.?navigation|navigation aid|buoy|(fishing )?gear"
    r"|(sar|(standard)?search.?and.?rescue).?air\w+|(ais.)?sart|search and rescue transponder|man overboard.*"
    r"|emergency pirb)(report)?\s*$"
)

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
    if (zone := zone_column(titles)) is not None:
        places["zone"] = zone
    if "bow" not in places and set(titles) >= set("ABCD"):  # the four dimensions, by their letters in ITU-R M.1371
        places |= {"bow": titles.index("A"), "stern": titles.index("B")}
    for key, needless in (("mmsi", "segment"), ("length", "bow"), ("length", "stern")):
        if key in places:
            places.pop(needless, None)
    has_degrees = places.keys() >= {"lon", "lat"}
    if has_degrees or not geometry:
        places.pop("geometry", None)
    return places if places.keys() & {"mmsi", "segment"} and (has_degrees or "geometry" in places) else None


class Converter:
    """A converter of one table's batches of rows to reports.

    Args:
        titles: The titles of all the table's columns.
        spacing: Tells the times at which ships' names are wanted.
        tally: Counts the rows.
        geometry: Whether a column may hold points in WKB.
        zone: The time zone that is stated above the header.

    Attributes:
        places: The index of each column that is read, by its key. ``titles`` has their titles likewise.
    """

    def __init__(
        self, titles: Sequence[str], spacing: Spacing, tally: Tally, geometry: bool = False, zone: str = ""
    ) -> None:
        self.places = ais_columns(titles, geometry) or {}
        if not self.places:
            raise InputError(
                f"it needs columns for {NEEDED}, and has {', '.join(titles)[:300] or 'none'}. "
                "Call them mmsi, timestamp, lon and lat."
            )
        self.titles = {key: titles[place] for key, place in self.places.items()}
        self._spacing = cache(spacing)
        self._tally = tally
        self._units = {key: stated_unit(key, self.titles.get(key, "")) for key in ("knots", "course", "length")}
        is_marine_traffic = {"speed", "status", "shipid"} <= set(map(column_name, titles))
        self._usual_units = {"knots": 0.1 if is_marine_traffic else 1, "course": 1, "length": 1}
        is_danish = "station" in self.places or titles[0].startswith("# Timestamp")
        time_title = " ".join(self.titles[key] for key in ("time", "date") if key in self.places)
        self._times = Times(time_title, zone, day_first=True if is_danish else None)

    def reports(self, columns: Mapping[str, Any]) -> Reports:
        """Convert columns to reports. They are lists or Arrow arrays of any fitting type, by the keys of ``places``."""
        columns = {key: _decoded(column) for key, column in columns.items()}
        if any(key in columns and pa.types.is_float32(columns[key].type) for key in ("mmsi", "time")):
            raise InputError("its MMSIs or times are 32-bit floats, which round them. Export them again as integers.")
        if "segment" in columns:
            columns["mmsi"] = pc.list_element(pc.split_pattern(columns["segment"], "-", max_splits=1), 0)
        if "date" in columns:
            columns["time"] = with_dates(columns["time"], columns["date"])
        self._tally.rows += len(columns["time"])
        fields = {key: _numbers(columns, key) for key in ("mmsi", "lon", "lat", "knots", "course", "length")}
        if "bow" in columns:
            fields["length"] = _numbers(columns, "bow") + _numbers(columns, "stern")
        if "geometry" in columns:
            import shapely

            points = shapely.from_wkb(columns["geometry"].to_numpy(zero_copy_only=False))
            fields |= {"lon": shapely.get_x(points), "lat": shapely.get_y(points)}
        fields["time"] = self._times.seconds(columns["time"], columns.get("zone"))
        message = self._message_types(columns)
        self._convert_units(fields, message)
        fields["particulars"] = self._particulars(columns, fields["time"])
        return self._tally.screened(fields, message, partial(self._describe, columns, fields))

    def _describe(self, columns: Mapping[str, Any], fields: Mapping[str, np.ndarray], key: str, row: int) -> str:
        cell = columns[key][row].as_py() if key in columns else float(fields[key][row])
        if cell in (None, ""):
            return f"no {_WORDS.get(key, key)}"
        problem = f" ({self._times.problem})" if key == "time" else ""
        return f"the {_WORDS.get(key, key)} {str(cell)[:80]!r}{problem}"

    def _convert_units(self, fields: dict[str, np.ndarray], message: np.ndarray) -> None:
        """Bring speeds, courses and lengths to knots, degrees and metres. The first rows that show a unit settle it."""
        if column_name(self.titles["time"]) in _MARINE_CADASTRE:
            # MarineCadastre's files of 2015 to 2020 have read the speed's 10 bits and the course's 12 as signed.
            for key, turn in (("knots", 102.4), ("course", 409.6)):
                fields[key] = np.where(fields[key] < 0, fields[key] + turn, fields[key])
        for key, find_unit in (("knots", speed_unit), ("course", course_unit)):
            if self._units[key] is None and key in self.places:
                is_ship = ~is_no_ship(fields["mmsi"], message, fields["knots"])
                self._units[key] = find_unit({name: column[is_ship] for name, column in fields.items()})
        for key, factor in self._units.items():
            fields[key] = fields[key] * (factor or self._usual_units[key])

    def _message_types(self, columns: dict[str, Any]) -> np.ndarray:
        """Return each row's type of message, or NaN. Words for no ship give that of an aid to navigation.

        A plain ``type`` may be the message's, as gpsd's 21 and Global Fishing Watch's AIS.21 are, or else the ship's.
        The ``columns`` gain it under the key of what it is.
        """
        if "kind" in columns:
            kinds = columns["kind"].cast(pa.string())
            if pc.all(pc.match_substring_regex(kinds.unique(), r"^(AIS\.)?([1-9]|[12]\d)$")).as_py():
                columns.setdefault("message", pc.utf8_ltrim(kinds, "AIS."))
            else:
                columns.setdefault("type", kinds)
        message = _numbers(columns, "message")
        if 2 * (message > _MOST_MESSAGE).sum() > len(message):
            message = np.full(len(message), np.nan)
        for key in columns.keys() & {"station", "type", "message"}:
            kinds = columns[key].unique()
            others = kinds.filter(pc.match_substring_regex(kinds.cast(pa.string()), _NO_SHIP))
            if len(others):
                message = np.where(pc.is_in(columns[key], others).to_numpy(zero_copy_only=False), 21, message)
        return message

    def _particulars(self, columns: Mapping[str, Any], times: np.ndarray) -> np.ndarray:
        """Return the particulars of the rows at wanted times, and None for the others, as text is slow to convert."""
        particulars = np.empty(len(times), object)
        if columns.keys() & {"name", "type", "imo"}:
            minutes = pa.array(np.nan_to_num(times).astype(np.int64) // 60 * 60).dictionary_encode()
            is_wanted = np.fromiter(map(self._spacing, minutes.dictionary.to_numpy().tolist()), float) < math.inf
            rows = np.flatnonzero(is_wanted[minutes.indices.to_numpy()])
            texts = [
                columns[key].take(rows).cast(pa.string()) if key in columns else pa.repeat("", len(rows))
                for key in ("name", "type", "imo")
            ]
            joined = pc.binary_join_element_wise(*texts, BETWEEN, null_handling="replace")
            particulars[rows] = joined.to_numpy(zero_copy_only=False)
        return particulars


def _numbers(columns: Mapping[str, Any], key: str) -> np.ndarray:
    return as_numbers(columns[key], key == "mmsi") if key in columns else np.full(len(columns["time"]), np.nan)


def _decoded(column: Any) -> Any:
    """Return an Arrow array of a plain type. A list of Python's values becomes one of text."""
    if isinstance(column, list):
        return pa.array([None if value is None else str(value) for value in column], pa.string())
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    return column.cast(pa.string()) if pa.types.is_large_string(column.type) else column
