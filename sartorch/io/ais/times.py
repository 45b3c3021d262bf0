"""The times of an AIS table, in any notation and zone. Arrow converts the usual forms, and ``parse_time`` any other."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sartorch.errors import InputError
from sartorch.io.tables import COMPACT_TIME, MISSING, day_comes_first, has_clock, is_ambiguous, parse_time, plain_cell
from sartorch.io.zones import utc_offset, zones_of

_PROBED = 64  # cells on which a cast is tried first: Arrow fails slowly, with a message for each
_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_TO_ISO = {  # where any of the first cells has the key, a pattern and its replacement
    COMPACT_TIME: (r"^(\d{4})(\d\d)(\d\d)[-_ ]?(\d\d)(\d\d)(\d\d)", r"\1-\2-\3T\4:\5:\6"),
    " (UTC|GMT)$": (r"( \+0000)? (UTC|GMT)$", "Z"),  # as BigQuery, Spire, AISHub and aisstream write them
}


class Times:
    """A converter of one table's times to seconds since 1970.

    Args:
        title: That of their column, which may state their zone or the order of the day and the month.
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
            seconds = as_floats(column.cast(pa.int64())) / _SECOND[column.type.unit]
            return seconds if column.type.tz or not zone else self._in_utc(seconds, zone)
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            unix = as_floats(column)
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


def as_floats(column: Any) -> np.ndarray:
    """Convert an Arrow array to floats, and raise ``ArrowInvalid`` if a cell is no number."""
    column[:_PROBED].cast(pa.float64(), safe=False)
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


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
