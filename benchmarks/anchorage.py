"""A simulated crowded anchorage with ships under way through it: their AIS reports, and what a radar shows of them.

Where a ship shows is solved from a satellite's straight flight, as the moment of zero Doppler. So it does not rest on
the formula that the matching uses.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyproj import Proj

from sartorch.io.source import Viewing
from sartorch.io.times import format_time

TIME = 1_700_000_000.0
MAP = Proj(proj="aeqd", lon_0=103.9, lat_0=1.2, ellps="WGS84")
SIDE = 8000.0  # metres
HEIGHT = 700e3
SPEED = 7590.0
INCIDENCE = 38.0
KNOT = 1852 / 3600


class Anchorage(NamedTuple):
    """``K`` detections with the MMSI that each should get, 0 for a dark one; and the reports, as rows."""

    lon: np.ndarray
    lat: np.ndarray
    length: np.ndarray
    mmsi: np.ndarray
    viewing: Viewing
    reports: np.ndarray  #: MMSI, time, longitude, latitude, knots, course and length

    def write(self, folder: Path) -> tuple[Path, Path]:
        """Write the detections, and the reports in MarineCadastre's layout."""
        seen = [f"{lon},{lat},{format_time(TIME)},{length}" for lon, lat, length in zip(*self[:3], strict=True)]
        (folder / "seen.csv").write_text("\n".join(["lon,lat,time,length_m", *seen]))
        rows = [",".join([f"{row[0]:.0f}", format_time(row[1]), *map(str, row[2:])]) for row in self.reports]
        (folder / "ais.csv").write_text("\n".join(["MMSI,BaseDateTime,LON,LAT,SOG,COG,Length", *rows]))
        return folder / "seen.csv", folder / "ais.csv"


def anchorage(seed: int, anchored: int = 150, moving: int = 60) -> Anchorage:
    """Simulate an anchorage: a fifth of its ships are dark, a tenth undetected, and the georeference about 60 m off."""
    rng = np.random.default_rng(seed)
    count = anchored + moving
    places = _spread(rng, count)
    lengths = np.exp(rng.uniform(np.log(30), np.log(330), count))
    speeds = np.concatenate([np.zeros(anchored), KNOT * rng.uniform(4, 18, moving)])
    courses = rng.uniform(0, 2 * np.pi, count)
    turns = np.radians(rng.normal(0, 3, count)) / 60  # a second
    is_dark = rng.random(count) < 0.2
    mmsi = np.where(is_dark, 0, 563_000_000 + np.arange(count))

    reports = []
    for ship in np.flatnonzero(~is_dark):
        interval = rng.uniform(60, 900)  # as thinned archives and satellites have it
        times = np.round(np.arange(-3600 + rng.uniform(0, interval), 3600, interval))
        headings = courses[ship] + turns[ship] * times
        to_antenna = -0.35 * lengths[ship] * 1j * np.exp(-1j * headings)  # aft; a place is east + i north
        sailed = speeds[ship] * (np.exp(-1j * courses[ship]) - np.exp(-1j * headings)) / turns[ship]
        track = places[ship] + sailed + to_antenna + _scatter(rng, 10, len(times))
        knots = np.abs(speeds[ship] / KNOT + rng.normal(0, 0.1, len(times))).round(1)
        columns = (
            mmsi[ship],
            TIME + times,
            *MAP(track.real, track.imag, inverse=True),
            knots,
            np.degrees(headings) % 360,
        )
        reports.append(np.column_stack(np.broadcast_arrays(*columns, lengths[ship].round())))

    flight = np.exp(1j * np.radians(90 - rng.choice([-12, 192])))  # ascending or descending
    away = -1j * flight  # to its right
    velocities = speeds * 1j * np.exp(-1j * courses)
    shown = places + flight * _azimuth_shifts(velocities / flight) + _scatter(rng, 15, count) + _scatter(rng, 50, 1)
    measured = lengths * rng.normal(1, 0.1, count) + rng.normal(10, 15, count)
    found = rng.random(count) > 0.1
    ones = np.ones(found.sum())
    directions = (np.outer([each.real, each.imag], ones) for each in (flight, away))
    viewing = Viewing(INCIDENCE * ones, 0 * ones, HEIGHT / np.cos(np.radians(INCIDENCE)) / SPEED * ones, *directions)
    lon, lat = MAP(shown[found].real, shown[found].imag, inverse=True)
    return Anchorage(lon, lat, measured[found].clip(10), mmsi[found], viewing, np.concatenate(reports))


def _azimuth_shifts(velocities: np.ndarray) -> np.ndarray:
    """Return shifts in metres along the flight, which is a velocity's real axis. Its imaginary points to the radar."""
    offset = np.array([0, -HEIGHT * np.tan(np.radians(INCIDENCE)), -HEIGHT])  # from the radar, as it passes the ship
    relative = np.stack([velocities.real - SPEED, velocities.imag, 0 * velocities.real], 1)
    nearest_approach = -(relative @ offset) / (relative**2).sum(1)
    return SPEED * nearest_approach


def _spread(rng: np.random.Generator, count: int) -> np.ndarray:
    """Draw places that are at least 200 m apart."""
    places: list[complex] = []
    while len(places) < count:
        place = complex(*rng.uniform(-SIDE / 2, SIDE / 2, 2))
        places += [place] if all(abs(place - other) > 200 for other in places) else []
    return np.array(places)


def _scatter(rng: np.random.Generator, metres: float, count: int) -> np.ndarray:
    return rng.normal(0, metres, count) + 1j * rng.normal(0, metres, count)
