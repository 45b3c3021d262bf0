"""The detections of one scene as AIS and other dates need them, from a search or from a table."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sartorch.errors import InputError
from sartorch.io.geo.areas import Area
from sartorch.io.geo.georeference import to_pixels
from sartorch.io.labels.box import is_set
from sartorch.io.labels.records import Record, Records
from sartorch.io.scene import Scene
from sartorch.io.text.times import has_clock, parse_time
from sartorch.survey.findings import SceneFindings

T = TypeVar("T")


@dataclass(eq=False)
class Frame:
    """``K`` located detections that were imaged together.

    Attributes:
        name: Of their scene, for messages.
        time: When it began, in seconds since 1970; NaN if that is not known.
        has_clock: Whether the time is more than a date.
        area: What was searched.
        length: In metres, or NaN.
        is_no_ship: Whether each seems to be a ghost or a fixed object.
        motion: ``[K, 5]``, where the geometry is known: see ``Viewing.motion``.
        gained: The columns that were worked out for them, by name.
    """

    name: str
    time: float
    has_clock: bool
    area: Area
    lon: np.ndarray
    lat: np.ndarray
    length: np.ndarray
    is_no_ship: np.ndarray
    motion: np.ndarray | None = None
    gained: dict[str, list[Any]] = field(default_factory=dict)


def passes(items: Sequence[T], time_of: Callable[[T], float]) -> list[list[T]]:
    """Those that were taken in one go, whose frames follow one another within 90 seconds; ten minutes at most."""
    return close_in_time(items, time_of, gap=90, span=600)


def close_in_time(items: Sequence[T], time_of: Callable[[T], float], gap: float, span: float) -> list[list[T]]:
    """In groups that last ``span`` seconds at most, and have no longer ``gap``."""
    groups: list[list[T]] = []
    for item in sorted(items, key=time_of):
        time = time_of(item)
        if groups and time - time_of(groups[-1][-1]) <= gap and time - time_of(groups[-1][0]) <= span:
            groups[-1].append(item)
        else:
            groups.append([item])
    return groups


def frame_of(scene: SceneFindings) -> Frame | None:
    """None if the scene is not on the map."""
    if scene.area is None:
        return None
    lon, lat, length = (
        np.array([(each.lon, each.lat, each.length_m) for each in scene.findings], float).reshape(-1, 3).T
    )
    return Frame(
        scene.name,
        parse_time(scene.time) if scene.time else math.nan,
        has_clock(scene.time or ""),
        Area.from_json(scene.area),
        lon,
        lat,
        length,
        np.array([bool(each.ghost) for each in scene.findings], bool),
        None if scene.motion is None else np.reshape(scene.motion, (-1, 5)),
    )


def frames_in(records: Records) -> list[tuple[Frame, list[int]]]:
    """One for each image and time, with the positions of its records. Those with no place or no time are in none.

    A table does not say what was searched. The convex hull of an image's detections stands for that.
    """
    places = [record.place() for record in records.items]
    times = records.times()
    by_image: dict[str, dict[float, list[int]]] = defaultdict(lambda: defaultdict(list))
    for position, (record, place, time) in enumerate(zip(records.items, places, times, strict=True)):
        if place is not None and not math.isnan(time):
            by_image[record.row.text("image")][time].append(position)
    frames = []
    for image, by_time in by_image.items():
        for together in passes(list(by_time), float):
            area = Area.around(*np.array([places[each] for time in together for each in by_time[time]]).T)
            for time in together:
                own = [records.items[each] for each in by_time[time]]
                frames.append((_frame(image or records.name, time, area, own), by_time[time]))
    return frames


def _frame(name: str, time: float, area: Area, records: list[Record]) -> Frame:
    lon, lat = np.array([record.place() for record in records]).T
    lengths = np.array([record.length_m() for record in records])
    is_no_ship = np.array([is_set(each.row.text("ghost")) or is_set(each.row.text("fixed")) for each in records])
    return Frame(name, time, has_clock(records[0].row.text("time")), area, lon, lat, lengths, is_no_ship)


def add_geometry(frame: Frame, folder: Path) -> None:
    """From the product that a table in ``folder`` names, if that is still there."""
    with suppress(InputError, OSError, ValueError):
        for file in filter(Path.exists, (Path(frame.name), folder / frame.name)):
            with Scene([file], scale=None, sea_level=True) as scene:
                if scene.geometry and scene.locate and scene.time and parse_time(scene.time) == frame.time:
                    frame.motion = scene.geometry(*to_pixels(scene.locate, scene.shape, frame.lon, frame.lat)).motion()
                    return
