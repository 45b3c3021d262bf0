"""AIS reports as arrays, which every reader returns, and the tally of the rows that give none."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sartorch.errors import InputError
from sartorch.io.text import tidy

log = logging.getLogger(__name__)

KNOT = 1852 / 3600  #: metres a second
BETWEEN = "\0"  #: separates the name, the type and the IMO number in ``Reports.particulars``
#: For a time, how many seconds apart a ship's reports may be then. It is infinite where none is wanted.
Spacing = Callable[[float], float]
_Describe = Callable[[str, int], str]

_LONG_RANGE = 27  # the type of message in which 63 knots means "not available"
_OF_NO_SHIP = (4, 9, 21)  # the types of message that base stations, aircraft and aids to navigation send
_NOT_GIVEN = {"", "-", "0", "unknown", "undefined", "n/a", "#n/a", "not available", "nan", "null"}
_SHIP_TYPES = {  # by ITU-R M.1371's codes
    **{30: "Fishing", 31: "Towing", 32: "Towing", 33: "Dredging", 34: "Diving", 35: "Military", 36: "Sailing"},
    **{37: "Pleasure", 50: "Pilot", 51: "Search and rescue", 52: "Tug", 53: "Port tender", 54: "Anti-pollution"},
    **{55: "Law enforcement", 58: "Medical"},
    **dict.fromkeys(range(20, 30), "Wing in ground"),
    **dict.fromkeys(range(40, 50), "High-speed craft"),
    **dict.fromkeys(range(60, 70), "Passenger"),
    **dict.fromkeys(range(70, 80), "Cargo"),
    **dict.fromkeys(range(80, 90), "Tanker"),
    **dict.fromkeys(range(90, 100), "Other"),
}


class Identity(NamedTuple):
    """What a report says of its ship. A field that it lacks is None."""

    ship_name: str | None = None
    ship_type: str | None = None
    imo: int | None = None

    def completed(self, other: "Identity") -> "Identity":
        """Fill in the fields that this one lacks from another."""
        return Identity(self.ship_name or other.ship_name, self.ship_type or other.ship_type, self.imo or other.imo)


@lru_cache(maxsize=1 << 16)
def as_identity(particulars: str) -> Identity:
    """Make an identity from the text that was sent, as ``Reports.particulars`` has it.

    >>> as_identity(BETWEEN.join(["ANNA@@@", "71.0", "IMO9074729"]))
    Identity(ship_name='ANNA', ship_type='Cargo', imo=9074729)
    """
    name, ship_type, imo = particulars.rsplit(BETWEEN, 2)
    name, ship_type = " ".join(tidy(name).split()).rstrip("@ "), tidy(ship_type)  # AIS pads its text with @
    if code := re.fullmatch(r"(\d{1,4})([.,]0*)?", ship_type):
        ship_type = _SHIP_TYPES.get(int(code[1]), code[1])
    number = re.fullmatch(r"0*([1-9]\d{6})", re.sub(r"(?i)IMO|[.,]0$|[\s,.'’]", "", imo))
    name, ship_type = ("" if text.lower() in _NOT_GIVEN else text for text in (name, ship_type))
    return Identity(name or None, ship_type or None, int(number[1]) if number else None)


class Reports(NamedTuple):
    """``R`` AIS reports as arrays. A number that a report lacks is NaN, as is the position in a static report."""

    mmsi: np.ndarray
    time: np.ndarray  #: seconds since 1970
    lon: np.ndarray
    lat: np.ndarray
    knots: np.ndarray  #: speed over ground (SOG)
    course: np.ndarray  #: over ground (COG), in degrees clockwise from north
    length: np.ndarray  #: metres
    #: The name, the type and the IMO number as they were sent, or None. Few are ever given to ``as_identity``.
    particulars: np.ndarray

    def taken(self, which: np.ndarray) -> "Reports":
        """Return the reports that a mask or an array of indices selects."""
        return Reports(*(column[which] for column in self))


def joined(parts: Sequence[Reports]) -> Reports:
    """Concatenate batches of reports."""
    return Reports(*map(np.concatenate, zip(as_reports(*np.zeros((7, 0))), *parts, strict=True)))


def as_reports(
    mmsi: np.ndarray,
    time: np.ndarray,
    lon: np.ndarray,
    lat: np.ndarray,
    knots: np.ndarray,
    course: np.ndarray,
    length: np.ndarray,
    particulars: np.ndarray | None = None,
) -> Reports:
    """Make reports from the floats that were sent. ITU-R M.1371's values for "not available" become NaN.

    Those are 181° of longitude, 91° of latitude, 102.3 knots, a course of 360° and a length of 0. Other longitudes may
    go up to 360°.
    """
    has_place = np.isfinite(lon) & (lon != 181) & (np.abs(lat) <= 90) & ((lon != 0) | (lat != 0))
    return Reports(
        mmsi.astype(np.int64),
        time,
        np.where(has_place, np.where(lon > 180, lon - 360, lon), np.nan),
        np.where(has_place, lat, np.nan),
        np.where((knots >= 0) & (knots < 102.15), knots, np.nan),
        np.where((course >= 0) & (course < 359.95), course, np.nan),
        np.where((length > 0) & (length < 500), length, np.nan),
        np.full(len(mmsi), None) if particulars is None else particulars,
    )


def is_no_ship(mmsi: np.ndarray, message: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return where the type of a message, or its sender's MMSI by ITU-R M.585, shows that it is not from a ship."""

    def starts(digits: int, first: int, last: int) -> np.ndarray:
        return (mmsi >= first * 10 ** (9 - digits)) & (mmsi < (last + 1) * 10 ** (9 - digits))

    is_base_station = starts(5, 201, 775) & ~((knots > 0) & (knots < 63))  # a ship may send seven digits by mistake
    is_beacon = starts(3, 970, 979) | starts(4, 8201, 8775)  # for search and rescue, or a diver's radio
    is_aircraft, is_buoy = starts(3, 111, 111), starts(2, 99, 99)
    return is_base_station | is_beacon | is_aircraft | is_buoy | np.isin(message, _OF_NO_SHIP)


class Tally:
    """An account of one file's rows, so that none is dropped uncounted.

    Attributes:
        rows: How many rows or sentences of AIS it has had.
        lost: How many of those could not be read.
        unused: How many could be read and give no ship's position, by what they are.
        others: How many lines or features it has besides, that are not AIS.
    """

    def __init__(self) -> None:
        self.rows = 0
        self.lost = 0
        self.others = 0
        self.unused: Counter[str] = Counter()
        self._example = ""
        self._unread_values = 0
        self._value_example = ""

    def lose(self, example: str, count: int = 1) -> None:
        """Count rows that could not be read, and keep the first as an example."""
        self.lost += count
        self._example = self._example or example

    def screened(self, fields: Mapping[str, np.ndarray], message: np.ndarray, describe: _Describe) -> Reports:
        """Return the ships' reports among some rows, and count the others.

        Args:
            fields: The arguments of ``as_reports``. A number that could not be read is infinite.
            message: Each row's type of message, or NaN.
            describe: Takes a field's name and a row, and says what is written there.
        """
        mmsi, lon, lat, knots = (fields[name] for name in ("mmsi", "lon", "lat", "knots"))
        is_kept = ~is_no_ship(mmsi, message, knots)
        self.unused["from buoys, base stations, aircraft or beacons"] += int((~is_kept).sum())
        faults = {
            "mmsi": ~((mmsi > 0) & (mmsi < 2**53)),
            "time": ~np.isfinite(fields["time"]),
            "lon": (lon < -180) | (lon > 360),
            "lat": (np.abs(lat) > 90) & (lat != 91),
        }
        for name, is_faulty in faults.items():
            if len(rows := np.flatnonzero(is_faulty & is_kept)):
                self.lose(describe(name, rows[0]), len(rows))
                is_kept[rows] = False
        for name in ("knots", "course", "length"):
            if len(rows := np.flatnonzero(np.isinf(fields[name]) & is_kept)):
                self._unread_values += len(rows)
                self._value_example = self._value_example or describe(name, rows[0])
        may_be_long_range = np.isnan(message) | (message == _LONG_RANGE)  # few tables give the type
        fields = {**fields, "knots": np.where(may_be_long_range & (knots == 63), np.nan, knots)}
        reports = as_reports(**(fields if is_kept.all() else {name: each[is_kept] for name, each in fields.items()}))
        self.unused["with no position"] += int(np.isnan(reports.lon).sum())
        return reports

    def check(self) -> None:
        """Refuse the file if most of its rows so far could not be read."""
        if 2 * self.lost > self.rows:
            raise InputError(
                f"{self.lost:,} of {self.rows:,} rows cannot be read, such as one with {self._example}. "
                "Correct that, or export the file again."
            )

    def log(self, name: str) -> None:
        """Warn of what could not be read, and say what else was passed over."""
        if self.lost:
            message = "%s: %d of %d rows could not be read and are left out, such as one with %s."
            log.warning(message, name, self.lost, self.rows, self._example)
        if self._unread_values:
            message = "%s: %d values could not be read and count as unknown, such as %s."
            log.warning(message, name, self._unread_values, self._value_example)
        if unused := [f"{count} {kind}" for kind, count in self.unused.items() if count]:
            log.info("%s has %d rows: %s.", name, self.rows, ", and ".join(unused))
        if self.others:
            log.info("%s has %d other lines or features, which are not AIS.", name, self.others)
