"""Where and when each scene was searched, which matching to AIS and to other dates needs beside the detections."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from sartorch.io.geo.earth import Area, to_directions
from sartorch.io.geo.frames import DataFrame
from sartorch.survey.pairs import groups

T = TypeVar("T")

#: Columns that hold ``Viewing.motion`` until AIS is matched. They are NaN where the radar's geometry is not known.
MOTION = ["delay", "shift_ee", "shift_en", "shift_ne", "shift_nn"]
DAY = 86_400  #: seconds
_SAME_DATE = 3 * 3600  # seconds; near the poles, a place is seen again on the next orbit
_LEAST_RADIUS = 6.3e6  # metres: less than the earth's radius of curvature anywhere


@dataclass(eq=False)
class Coverage:
    """One located scene, even if nothing was found in it."""

    name: str
    time: float  #: when it began, in seconds since 1970; NaN if that is not known
    has_clock: bool  #: whether the time is more than a date
    area: Area  #: what was searched
    rows: np.ndarray  #: the positions of its detections in the frame


def passes(items: Sequence[T], time_of: Callable[[T], float], gap: float = 90, span: float = 600) -> list[list[T]]:
    """Group items into satellite passes, each of which lasts ``span`` seconds at most and has no longer ``gap``."""
    found: list[list[T]] = []
    for item in sorted(items, key=time_of):
        time = time_of(item)
        if found and time - time_of(found[-1][-1]) <= gap and time - time_of(found[-1][0]) <= span:
            found[-1].append(item)
        else:
            found.append([item])
    return found


def dates_of(scenes: Iterable[Coverage]) -> list[list[Coverage]]:
    """Group the scenes that have a time into dates. One with no clock joins the first of its day that has one."""
    dated = sorted((scene for scene in scenes if not math.isnan(scene.time)), key=lambda scene: scene.time)
    firsts = {scene.time // DAY: scene.time for scene in reversed(dated) if scene.has_clock}

    def time_of(scene: Coverage) -> float:
        return scene.time if scene.has_clock else firsts.get(scene.time // DAY, scene.time)

    return passes(dated, time_of, _SAME_DATE, _SAME_DATE)


def rows_in(scenes: Iterable[Coverage]) -> np.ndarray:
    """Return the positions of these scenes' detections."""
    return np.concatenate([np.zeros(0, int), *(scene.rows for scene in scenes)])


def near_area(area: Area, directions: np.ndarray, margin: float) -> np.ndarray:
    """Return the positions of the ``directions`` that may lie within ``margin`` metres of an area.

    It takes one product for each, where ``Area.holds`` solves a geodesic.
    """
    centre = to_directions(np.array(area.lon), np.array(area.lat))
    return np.flatnonzero(directions @ centre >= math.cos(min(math.pi, (area.radius + margin + 1) / _LEAST_RADIUS)))


def coverage_in(targets: DataFrame, name: str) -> list[Coverage]:
    """Infer a scene for each image and time of a table, whose index holds positions. Rows that lack either are in none.

    A table does not say what was searched. The convex hull of an image's detections in one pass stands for that.
    """
    placed = targets.dropna(subset=["lon", "lat", "seconds"])
    lon, lat, seconds, have_clocks = (placed[name].to_numpy() for name in ("lon", "lat", "seconds", "has_clock"))
    positions = placed.index.to_numpy()
    scenes = []
    for image, rows in placed.groupby("image", sort=False).indices.items():
        for of_pass in passes(groups(rows, seconds[rows]), lambda own: seconds[own[0]]):
            area = Area.around(lon[np.concatenate(of_pass)], lat[np.concatenate(of_pass)])
            for own in of_pass:
                time, has_clock = float(seconds[own[0]]), bool(have_clocks[own[0]])
                scenes.append(Coverage(image or name, time, has_clock, area, positions[own]))
    return scenes
