"""Where each ship was at a moment: interpolated between its reports, or by dead reckoning from the nearest."""

from typing import NamedTuple

import numpy as np

from sartorch.io.ais.reports import KNOT, Reports
from sartorch.io.geo.earth import metres_between, moved

_FASTEST = 40.0  # metres a second; two reports that ask for more are of two ships with one MMSI, or one is wrong
# How fast a ship strays from its reckoned place, in metres a second: at rest, and as a share of its speed.
_SWING = 0.1
_STRAYING = 0.25
_UNKNOWN_SPEED = 3.0


class Fixes(NamedTuple):
    """``P`` estimated positions."""

    lon: np.ndarray
    lat: np.ndarray
    velocity: np.ndarray  #: ``[P, 2]``: metres east and north a second
    age: np.ndarray  #: seconds to the nearest report
    doubt: np.ndarray  #: metres: the standard error along each axis that the age brings


class Tracks:
    """The tracks of ``S`` ships, from one or more reports that are in the order of MMSI and time.

    Attributes:
        mmsi: ``[S]``, rising.
    """

    def __init__(self, reports: Reports) -> None:
        self.reports = reports
        self.mmsi, self._ship = np.unique(reports.mmsi, return_inverse=True)
        self._velocity, self._straying = self._velocities()

    def at(self, ships: np.ndarray, times: np.ndarray) -> Fixes:
        """Of the ships at these positions in ``mmsi``, each at its own time."""
        before, after = self._around(ships, times)
        reports = self.reports
        since = times - reports.time[before]
        until = reports.time[after] - times
        chord = metres_between(self._place(before), self._place(after)).T
        is_between = (before != after) & (np.hypot(*chord.T) <= _FASTEST * (since + until) + 100)

        nearest = np.where(np.abs(since) <= np.abs(until), before, after)
        elapsed = times - reports.time[nearest]
        reckoned = self._velocity[nearest] * elapsed[:, None]

        span = np.where(is_between, since + until, 1)
        share = (np.where(is_between, since, 0) / span)[:, None]
        leaving, arriving = self._velocity[before], self._velocity[after]
        # A cubic Hermite spline, which follows a turn where a straight line would cut it.
        bend = span[:, None] * share * (1 - share) * ((1 - share) * leaving - share * arriving)
        interpolated = share**2 * (3 - 2 * share) * chord + bend
        straying = np.maximum(self._straying[before], self._straying[after])
        straying = np.maximum(straying, _STRAYING * np.hypot(*chord.T) / np.maximum(span, 60))

        offsets = np.where(is_between[:, None], interpolated, reckoned)
        return Fixes(
            *moved(self._place(np.where(is_between, before, nearest)), offsets.T),
            np.where(is_between[:, None], (1 - share) * leaving + share * arriving, self._velocity[nearest]),
            np.abs(elapsed),
            np.where(is_between, straying * since * until / span, self._straying[nearest] * np.abs(elapsed)),
        )

    def _around(self, ships: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reports before and after each time. Beyond a track's ends, both are the report at that end."""
        start, stop = self.reports.time.min() - 1, self.reports.time.max() + 1
        keys = self._ship * (stop - start + 1) + (self.reports.time - start)
        after = np.searchsorted(keys, ships * (stop - start + 1) + (times.clip(start, stop) - start), "right")
        first = np.searchsorted(self._ship, ships)
        last = np.searchsorted(self._ship, ships, "right") - 1
        return np.maximum(after - 1, first), np.minimum(after, last)

    def _place(self, reports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.reports.lon[reports], self.reports.lat[reports]

    def _velocities(self) -> tuple[np.ndarray, np.ndarray]:
        """Each report's: as it says, else from its neighbours, else none. And how fast the ship strays from that."""
        reports = self.reports
        speed = KNOT * reports.knots
        course = np.radians(reports.course)
        velocity = speed[:, None] * np.stack([np.sin(course), np.cos(course)], 1)

        own = np.arange(len(speed))
        earlier, later = np.maximum(own - 1, 0), np.minimum(own + 1, len(own) - 1)
        earlier, later = (np.where(self._ship[other] == self._ship, other, own) for other in (earlier, later))
        seconds = reports.time[later] - reports.time[earlier]
        made_good = metres_between(self._place(earlier), self._place(later)).T / np.maximum(seconds, 1)[:, None]
        can_tell = (seconds >= 10) & (np.hypot(*made_good.T) < _FASTEST)
        velocity = np.where(np.isnan(velocity) & can_tell[:, None], made_good, velocity)

        without_course = np.nan_to_num(speed, nan=_UNKNOWN_SPEED)
        straying = np.where(np.isnan(velocity[:, 0]), without_course, _STRAYING * np.hypot(*velocity.T))
        return np.nan_to_num(velocity), _SWING + straying
