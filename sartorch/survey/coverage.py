"""Where and when each scene was searched, which matching to AIS and to other dates needs beside the detections."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from sartorch.errors import InputError
from sartorch.io.geo.earth import Area
from sartorch.io.geo.frames import DataFrame
from sartorch.io.geo.georeference import to_pixels
from sartorch.io.scene import Scene
from sartorch.io.tables import parse_time

T = TypeVar("T")

#: Columns that hold ``Viewing.motion`` until AIS is matched. They are NaN where the radar's geometry is not known.
MOTION = ["delay", "shift_ee", "shift_en", "shift_ne", "shift_nn"]


@dataclass(eq=False)
class Coverage:
    """One located scene, even if nothing was found in it."""

    name: str
    time: float  #: when it began, in seconds since 1970; NaN if that is not known
    has_clock: bool  #: whether the time is more than a date
    area: Area  #: what was searched
    rows: np.ndarray  #: the positions of its detections in the frame


def passes(items: Sequence[T], time_of: Callable[[T], float]) -> list[list[T]]:
    """Group scenes into satellite passes: each within 90 seconds of the last, for ten minutes at most."""
    return close_in_time(items, time_of, gap=90, span=600)


def close_in_time(items: Sequence[T], time_of: Callable[[T], float], gap: float, span: float) -> list[list[T]]:
    """Sort items into groups that last ``span`` seconds at most, and have no longer ``gap``."""
    groups: list[list[T]] = []
    for item in sorted(items, key=time_of):
        time = time_of(item)
        if groups and time - time_of(groups[-1][-1]) <= gap and time - time_of(groups[-1][0]) <= span:
            groups[-1].append(item)
        else:
            groups.append([item])
    return groups


def places_of(targets: DataFrame, scenes: Sequence[Coverage]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the longitudes and latitudes of each scene's detections."""
    lon, lat = targets["lon"].to_numpy(), targets["lat"].to_numpy()
    return [(lon[scene.rows], lat[scene.rows]) for scene in scenes]


def coverage_in(targets: DataFrame, name: str) -> list[Coverage]:
    """Infer a scene for each image and time of a table, whose index holds positions. Rows that lack either are in none.

    A table does not say what was searched. The convex hull of an image's detections in one pass stands for that.
    """
    scenes = []
    for image, rows in targets.dropna(subset=["lon", "lat", "seconds"]).groupby("image", sort=False):
        by_time = dict(iter(rows.groupby("seconds")))
        for times in passes(list(by_time), float):
            area = Area.around(*np.concatenate([by_time[time][["lon", "lat"]] for time in times]).T)
            for time in times:
                own = by_time[time]
                scenes.append(Coverage(image or name, time, bool(own["has_clock"].iloc[0]), area, own.index.to_numpy()))
    return scenes


def motion_from_product(scene: Coverage, lon: np.ndarray, lat: np.ndarray, folder: Path) -> np.ndarray | float:
    """Return ``MOTION`` at these places from the product that a table in ``folder`` names, or NaN if it is gone."""
    with suppress(InputError, OSError, ValueError):
        for file in filter(Path.exists, (Path(scene.name), folder / scene.name)):
            with Scene([file], scale=None, sea_level=True) as product:
                if product.geometry and product.locate and product.time and parse_time(product.time) == scene.time:
                    return product.geometry(*to_pixels(product.locate, product.shape, lon, lat)).motion()
    return math.nan
