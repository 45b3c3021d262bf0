"""Ship tracks around a satellite pass: the AIS reports that matter, and positions estimated from them."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sartorch.core.runtime.progress import track
from sartorch.io.ais.reports import KNOT, Identity, Reports, as_identity, joined
from sartorch.io.geo.earth import Area, in_space, metres_between, moved

_OLDEST = 2 * 3600  #: seconds before or after a pass from which a report is kept
_FARTHEST = 100_000  #: metres beyond it, likewise
_MOST_UNTHINNED = 100_000
_FINEST = 10  # seconds between the reports of one ship that are kept
FASTEST = 40.0  #: metres a second; two reports that ask for more are of two ships with one MMSI, or one is wrong
# How fast a ship strays from its reckoned place, in metres a second: at rest, and as a share of its speed.
_SWING = 0.1
_STRAYING = 0.25
_UNKNOWN_SPEED = 3.0


class Nearby:
    """The reports around one pass, which searched these ``areas`` from ``start`` to ``stop``."""

    def __init__(self, start: float, stop: float, areas: Sequence[Area]) -> None:
        self.start, self.stop = start, stop
        self.lengths: dict[int, float] = {}  #: by MMSI; few of a ship's reports may give its size
        self.identities: dict[int, Identity] = {}  #: likewise
        centres = in_space(*np.array([(area.lon, area.lat) for area in areas]).T)
        self._centre = centres.mean(0)
        reaches = np.linalg.norm(centres - self._centre, axis=1) + [area.radius for area in areas]
        self._reach = reaches.max() + _FARTHEST
        self._kept: list[Reports] = []

    def add(self, batch: Reports) -> None:
        """Keep the reports of a batch that are near the pass in time and place."""
        batch = batch.taken((batch.time >= self.start - _OLDEST) & (batch.time <= self.stop + _OLDEST))
        is_near = np.linalg.norm(in_space(batch.lon, batch.lat) - self._centre, axis=1) <= self._reach
        telling = batch.taken(is_near | np.isnan(batch.lon))  # a static report has no position
        for mmsi, particulars in dict.fromkeys(zip(telling.mmsi.tolist(), telling.particulars, strict=True)):
            if particulars:
                self.identities[mmsi] = self.identities.get(mmsi, Identity()).completed(as_identity(particulars))
        sized = telling.taken(np.isfinite(telling.length))
        self.lengths.update(zip(sized.mmsi.tolist(), sized.length.tolist(), strict=True))
        self._kept.append(batch.taken(is_near))
        if sum(len(each.mmsi) for each in self._kept[1:]) > _MOST_UNTHINNED:
            self._kept = [self.reports()]

    def reports(self) -> Reports:
        """Return one report of each ship in each period, by MMSI and time.

        Away from the pass the periods double, which bounds the memory.
        """
        reports = joined(self._kept)
        during = reports.time.clip(self.start, self.stop)
        beyond = reports.time - during
        doublings = np.sign(beyond) * np.ceil(np.log2(1 + np.abs(beyond) / _FINEST))
        periods = (during - self.start) // _FINEST + doublings
        order = np.lexsort((np.abs(beyond), periods, reports.mmsi))
        is_first = (np.diff(reports.mmsi[order], prepend=-1) != 0) | (np.diff(periods[order], prepend=math.inf) != 0)
        return reports.taken(order[is_first])


def gather(files: Sequence[Path], passes: Sequence[Nearby]) -> None:
    """Give each of the ``passes`` its reports, in one reading of the files."""
    from sartorch.io.ais.files import stream_reports  # which imports Arrow

    spacings: dict[int, float] = {}  # by the minute
    for reach, seconds in ((_OLDEST, 120), (600, 0)):
        for each in passes:
            minutes = range(int(each.start - reach) // 60, int(each.stop + reach) // 60 + 1)
            spacings |= dict.fromkeys(minutes, seconds)
    windows = np.reshape([(each.start - _OLDEST, each.stop + _OLDEST + 1) for each in passes], (-1, 2))
    for file in files:
        batches = stream_reports(file, lambda time: spacings.get(int(time) // 60, math.inf))
        for batch in track(batches, f"Reading {file.name}"):
            order = np.argsort(batch.time, kind="stable")
            for each, (first, stop) in zip(passes, np.searchsorted(batch.time[order], windows), strict=True):
                if stop > first:
                    each.add(batch.taken(order[first:stop]))


class Fixes(NamedTuple):
    """``P`` estimated positions of ships."""

    lon: np.ndarray
    lat: np.ndarray
    velocity: np.ndarray  #: ``[P, 2]``: metres east and north a second
    age: np.ndarray  #: seconds to the nearest report
    error: np.ndarray  #: metres: the standard error along each axis, which grows with the age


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
        """Estimate where the ships at these positions in ``mmsi`` were, each at its own time.

        A position is interpolated between two reports, or found by dead reckoning from the nearest.
        """
        before, after = self._around(ships, times)
        reports = self.reports
        since = times - reports.time[before]
        until = reports.time[after] - times
        chord = metres_between(self._place(before), self._place(after)).T
        is_between = (before != after) & (np.hypot(*chord.T) <= FASTEST * (since + until) + 100)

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
        """Return the reports before and after each time. Beyond a track's ends, both are the last on that side."""
        start, stop = self.reports.time.min() - 1, self.reports.time.max() + 1
        keys = self._ship * (stop - start + 1) + (self.reports.time - start)
        after = np.searchsorted(keys, ships * (stop - start + 1) + (times.clip(start, stop) - start), "right")
        first = np.searchsorted(self._ship, ships)
        last = np.searchsorted(self._ship, ships, "right") - 1
        return np.maximum(after - 1, first), np.minimum(after, last)

    def _place(self, reports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.reports.lon[reports], self.reports.lat[reports]

    def _velocities(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each report's velocity, as stated or else from its neighbours, and how fast a ship strays from it."""
        reports = self.reports
        speed = KNOT * reports.knots
        course = np.radians(reports.course)
        velocity = speed[:, None] * np.stack([np.sin(course), np.cos(course)], 1)

        own = np.arange(len(speed))
        earlier, later = np.maximum(own - 1, 0), np.minimum(own + 1, len(own) - 1)
        earlier, later = (np.where(self._ship[other] == self._ship, other, own) for other in (earlier, later))
        seconds = reports.time[later] - reports.time[earlier]
        made_good = metres_between(self._place(earlier), self._place(later)).T / np.maximum(seconds, 1)[:, None]
        can_tell = (seconds >= 10) & (np.hypot(*made_good.T) < FASTEST)
        velocity = np.where(np.isnan(velocity) & can_tell[:, None], made_good, velocity)

        without_course = np.nan_to_num(speed, nan=_UNKNOWN_SPEED)
        straying = np.where(np.isnan(velocity[:, 0]), without_course, _STRAYING * np.hypot(*velocity.T))
        return np.nan_to_num(velocity), _SWING + straying
