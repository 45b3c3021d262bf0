"""Converting the cells of an AIS table: numbers, times in any notation and zone, and units.

Arrow converts the usual forms a column at a time, and only the others go through Python.
"""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sartorch.errors import InputError
from sartorch.io.ais.reports import KNOT
from sartorch.io.geo.earth import metres_between
from sartorch.io.tables import MISSING, plain_cell
from sartorch.io.times import COMPACT_TIME, day_comes_first, has_clock, is_ambiguous, parse_time, utc_offset, zones_of

_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_ROUNDED = r"^\s*\d([.,]\d{0,5})?[eE]"  # as a spreadsheet saves an MMSI in a narrow column, which joins many ships
_EMPTY = pa.array([*MISSING, "unknown", "undefined"])
_PROBED = 64  # cells on which a cast is tried first: Arrow fails slowly, with a message for each
_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_TO_ISO = {  # where any of the first cells has the key, a pattern and its replacement
    COMPACT_TIME: (r"^(\d{4})(\d\d)(\d\d)[-_ ]?(\d\d)(\d\d)(\d\d)", r"\1-\2-\3T\4:\5:\6"),
    " (UTC|GMT)$": (r"( \+0000)? (UTC|GMT)$", "Z"),  # as BigQuery, Spire, AISHub and aisstream write them
}

_TENTHS = r"[x×*] ?10|tenths?|1/10|0[.,]1"
_SPEED_UNITS = {r"km[/_ p]?h|kph": 1 / 3.6 / KNOT, r"m[/_ p]?s": 1 / KNOT, "mph": 0.44704 / KNOT}
#: For each field, the factor from each unit to knots, degrees or metres. The first that a title has counts.
_UNITS = {
    "knots": {_TENTHS: 0.1, **_SPEED_UNITS, r"k(no)?ts?|kn": 1.0},
    "course": {_TENTHS: 0.1, r"rad(ians)?": 180 / np.pi, r"deg(rees)?": 1.0},
    "length": {r"ft|feet": 0.3048, r"m|met(re|er)s": 1.0},
}
_LONGEST_LEG = 1800  # seconds between two reports, beyond which a ship seldom goes straight
_SHORTEST_LEG = 200  # metres, under which the errors of the positions and the times count


def as_numbers(column: Any, is_mmsi: bool = False) -> np.ndarray:
    """Convert an Arrow array to floats: NaN for a blank cell, and infinity for what is no number."""
    if is_mmsi and pa.types.is_string(column.type) and not pc.all(pc.ascii_is_decimal(column)).as_py():
        column = pc.if_else(pc.match_substring_regex(column, _ROUNDED), "inf", column)
    with suppress(pa.ArrowInvalid):
        return _as_floats(column)
    text = pc.replace_substring_regex(column, r"[\s\x{a0}\x{202f}\x{200b}\x{feff}°'’]", "")
    if is_mmsi:
        text = pc.replace_substring_regex(text, r"[.,](\d{3})", r"\1")
    text = pc.replace_substring(pc.replace_substring(text, ",", "."), "−", "-")
    otherwise = pc.if_else(pc.is_in(pc.utf8_lower(text), _EMPTY), "nan", "inf")
    return _as_floats(pc.if_else(pc.match_substring_regex(text, _NUMBER), text, otherwise))


def _as_floats(column: Any) -> np.ndarray:
    """Convert an Arrow array to floats, and raise ``ArrowInvalid`` if a cell is no number."""
    column[:_PROBED].cast(pa.float64(), safe=False)
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


class Times:
    """A converter of one table's times to seconds since 1970.

    Args:
        title: The title of their column, which may state their zone or the order of the day and the month.
        zone: The zone that is stated above the header, if any.
        day_first: Whether the day comes first in ``01/02/2024``, if that is known.

    Attributes:
        problem: Why a time could not be read, or what to do about it.
    """

    def __init__(self, title: str, zone: str, day_first: bool | None) -> None:
        self._title, self._zone, self._day_first = title, zone, day_first
        self.problem = "write it as 2024-01-31T05:50:12Z"

    def seconds(self, column: Any, zones: Any = None) -> np.ndarray:
        """Convert an Arrow array, with another of each row's zone if the table has that. What is no time is NaN."""
        if zones is None:
            return self._converted(column, *zones_of([""], self._title, self._zone))
        distinct = zones.cast(pa.string()).fill_null("").dictionary_encode()
        cells = ["" if cell.lower() in MISSING else plain_cell(cell) for cell in distinct.dictionary.to_pylist()]
        seconds = np.empty(len(column))
        for index, zone in enumerate(zones_of(cells, self._title, self._zone)):
            rows = np.flatnonzero(distinct.indices.to_numpy() == index)
            seconds[rows] = self._converted(column.take(rows), zone)
        return seconds

    def _converted(self, column: Any, zone: str) -> np.ndarray:
        if pa.types.is_timestamp(column.type):
            seconds = _as_floats(column.cast(pa.int64())) / _SECOND[column.type.unit]
            return seconds if column.type.tz or not zone else self._in_utc(seconds, zone)
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            unix = _as_floats(column)
            seconds = unix / 1000.0 ** np.searchsorted([1e11, 1e14, 1e17], unix)
            if not ((unix > 1e11) & (unix < 3e11) | (unix > 1e13) & (unix < 3e13)).any():  # which are compact times
                return np.where((seconds > 1e8) & (seconds < 1e10), seconds, np.nan)
            column = column.cast(pa.int64(), safe=False)
        text = column.cast(pa.string())
        with suppress(pa.ArrowInvalid):
            return self._converted(_timestamps(text), zone)
        distinct = text.fill_null("").dictionary_encode()
        texts = list(map(plain_cell, distinct.dictionary.to_pylist()))
        if self._day_first is None:
            self._day_first = day_comes_first(texts, self._title)
        return np.array([self._parsed(text, zone) for text in texts], float)[distinct.indices.to_numpy()]

    def _parsed(self, text: str, zone: str) -> float:
        try:
            return parse_time(text, self._day_first, zone) if has_clock(text) else math.nan
        except InputError as error:
            if self._day_first is None and is_ambiguous(text):
                raise
            if zone and zone in str(error):
                self.problem = str(error).rstrip(".")
            return math.nan

    def _in_utc(self, clocks: np.ndarray, zone: str) -> np.ndarray:
        """Convert times in a zone, whose offset can only change at a quarter of an hour."""
        quarters, inverse = np.unique(clocks // 900 * 900, return_inverse=True)
        offsets = np.full(len(quarters), np.nan)
        for index in np.flatnonzero(np.isfinite(quarters)):
            try:
                offsets[index] = utc_offset(zone, quarters[index])
            except InputError as error:
                self.problem = str(error).rstrip(".")
        return clocks - offsets[inverse]


def with_dates(times: Any, dates: Any) -> Any:
    """Put each row's date before its time, where that is only a time of day."""
    if not (pa.types.is_string(times.type) or pa.types.is_time(times.type)):
        return times
    text = times.cast(pa.string())
    whole = pc.binary_join_element_wise(dates.cast(pa.string()), text, " ")
    return pc.if_else(pc.match_substring_regex(text, r"^\s*\d\d?:\d\d"), whole, text)


def _timestamps(text: Any) -> Any:
    """Convert times in ISO 8601 or near it, and raise ``ArrowInvalid`` unless all are such and have a clock."""
    for mark, (pattern, replacement) in _TO_ISO.items():
        if pc.any(pc.match_substring_regex(text[:_PROBED], mark)).as_py():
            text = pc.replace_substring_regex(text, pattern, replacement)
    if (pc.min(pc.binary_length(text)).as_py() or 0) > len("2024-01-31T05"):
        for zone in (None, "UTC"):
            with suppress(pa.ArrowInvalid):
                text[:_PROBED].cast(pa.timestamp("ns", zone))
                return text.cast(pa.timestamp("ns", zone))
    raise pa.ArrowInvalid("not ISO 8601")


def stated_unit(field: str, title: str) -> float | None:
    """Return the factor for the unit that a column's title states, or None if it states none."""
    units = _UNITS[field].items()
    return next((factor for unit, factor in units if re.search(rf"({unit})\W*$", title, re.IGNORECASE)), None)


def without_unit(field: str, title: str) -> str:
    """Return a title without the units of this field at its end, as ``speed`` for ``speed_knots_x10``."""
    units = "|".join(_UNITS.get(field, ()))
    return re.sub(rf"([\W_]*({units})){{1,2}}$", "", title, flags=re.IGNORECASE) if units else title


def speed_unit(fields: Mapping[str, np.ndarray]) -> float | None:
    """Return the factor from the speeds in some rows to knots, or None if those rows do not show it.

    MarineTraffic, and whoever keeps AIS's own integers, gives tenths of a knot. The distances between each ship's
    reports show that, as do whole speeds that no ship reaches.
    """
    speeds = fields["knots"]
    moving = speeds[(speeds > 0) & (speeds < 1022) & (speeds != 63) & (speeds != 102) & (speeds != 102.3)]
    if len(moving) == 0:
        return None
    are_whole = not (moving % 1).any()
    if len(ratios := _made_good_over_stated(fields)):
        if are_whole and np.median(ratios) < 0.2:
            return 0.1
        for factor in (1 / 3.6 / KNOT, 1 / KNOT):  # a turn shortens a leg too, so nearly all must agree
            if len(ratios) >= 5 and np.mean(np.abs(ratios / factor - 1) < 0.1) > 0.8:
                return factor
        return 1.0
    if not are_whole:
        return 1.0
    return 0.1 if np.mean(moving > 50) > 0.2 else None


def course_unit(fields: Mapping[str, np.ndarray]) -> float | None:
    """Return the factor from the courses in some rows to degrees, or None if those rows do not show it."""
    courses = fields["course"]
    given = courses[(courses > 0) & (courses < 3600) & (courses != 360) & (courses != 511)]
    if (given % 1).any():
        return 1.0
    return 0.1 if 5 * (given > 410).sum() > len(given) else None  # 12 bits hold up to 409.5°


def _made_good_over_stated(fields: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return, for each leg between two reports of a ship under way, its knots over the mean of the stated speeds."""
    rows = np.stack([fields[name] for name in ("mmsi", "time", "lon", "lat", "knots")])
    rows = rows[:, np.isfinite(rows).all(0) & (np.abs(fields["lat"]) <= 90)]
    mmsi, time, lon, lat, speed = rows[:, np.lexsort(rows[1::-1])]
    metres = np.hypot(*metres_between((lon[:-1], lat[:-1]), (lon[1:], lat[1:])))
    seconds, stated = np.diff(time), (speed[:-1] + speed[1:]) / 2
    is_leg = (np.diff(mmsi) == 0) & (seconds > 0) & (seconds <= _LONGEST_LEG) & (metres >= _SHORTEST_LEG) & (stated > 0)
    return metres[is_leg] / seconds[is_leg] / KNOT / stated[is_leg]
