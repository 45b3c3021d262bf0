"""AIS reports as arrays, which every reader returns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

KNOT = 1852 / 3600  #: metres a second
#: For a time, how many seconds apart a ship's reports may be then. It is infinite where none is wanted.
Spacing = Callable[[float], float]


class Reports(NamedTuple):
    """``R`` AIS reports as arrays. A field that a report lacks is NaN, as is the position in a static report."""

    mmsi: np.ndarray
    time: np.ndarray  #: seconds since 1970
    lon: np.ndarray
    lat: np.ndarray
    knots: np.ndarray  #: speed over ground (SOG)
    course: np.ndarray  #: over ground (COG), in degrees clockwise from north
    length: np.ndarray  #: metres

    def taken(self, which: np.ndarray) -> "Reports":
        """Return the reports that a mask or an array of indices selects."""
        return Reports(*(column[which] for column in self))


def joined(parts: Sequence[Reports]) -> Reports:
    """Concatenate batches of reports."""
    none = Reports(np.zeros(0, np.int64), *np.zeros((6, 0)))
    return Reports(*map(np.concatenate, zip(none, *parts, strict=True)))


def as_reports(
    mmsi: np.ndarray,
    time: np.ndarray,
    lon: np.ndarray,
    lat: np.ndarray,
    knots: np.ndarray,
    course: np.ndarray,
    length: np.ndarray,
) -> Reports:
    """Make reports from the floats that were sent. ITU-R M.1371's values for "not available" become NaN.

    Those are 181° of longitude, 91° of latitude, 102.3 knots, a course of 360° and a length of 0. MarineCadastre's
    files of 2015 to 2020 have read the speed's 10 bits and the course's 12 as signed, which is undone.
    """
    knots = np.where(knots < 0, knots + 102.4, knots)
    course = np.where(course < 0, course + 409.6, course)
    has_place = (np.abs(lon) <= 180) & (np.abs(lat) <= 90) & ((lon != 0) | (lat != 0))
    is_usable = (mmsi > 0) & (mmsi < 2**53) & np.isfinite(time)
    reports = Reports(
        np.where(is_usable, mmsi, 0).astype(np.int64),
        time,
        np.where(has_place, lon, np.nan),
        np.where(has_place, lat, np.nan),
        np.where((knots >= 0) & (knots < 102.15), knots, np.nan),
        np.where((course >= 0) & (course < 359.95), course, np.nan),
        np.where((length > 0) & (length < 500), length, np.nan),
    )
    return reports.taken(is_usable)
