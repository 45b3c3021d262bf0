"""Giving each detection its MMSI or calling it dark, and listing the ships that were not found."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.io.ais.reports import KNOT
from sartorch.io.geo.areas import Area
from sartorch.io.geo.features import Feature, point_feature
from sartorch.io.geo.table import Table
from sartorch.io.text.times import format_time
from sartorch.survey.ais.association import Detected, associate
from sartorch.survey.ais.nearby import Nearby, gather
from sartorch.survey.ais.tracks import Tracks
from sartorch.survey.frames import Frame, passes
from sartorch.survey.pairs import same_objects

log = logging.getLogger(__name__)

AIS_COLUMNS = {"mmsi": int, "ais_distance_m": float, "dark": bool}
UNSEEN_COLUMNS = {
    "image": str,
    "mmsi": int,
    **dict.fromkeys(["lon", "lat"], float),
    "time": str,
    **dict.fromkeys(["length_m", "knots", "course", "age_s"], float),
}
_RECENT = 1800  # seconds; a ship under way can seldom be matched by an older report
_RECEPTION = 100_000  # metres around the recent reports within which a ship would have been heard too
_SAME_SHIP = 50  # metres between its places in two frames that overlap
_FRAME_SECONDS = 60  # that a frame lasts at most


def mark_dark(frames: Sequence[Frame], files: Sequence[Path]) -> Table:
    """Give each frame ``AIS_COLUMNS``. Return the ships that reported in what was searched, and were not found."""
    for frame in frames:
        frame.gained |= {name: [None] * len(frame.lon) for name in AIS_COLUMNS}
    if untimed := [frame.name for frame in frames if not frame.has_clock]:
        message = "%s no time of day, so `dark` is empty there. A file's name can give it, as 20240131T055012."
        log.warning(message, _counted(untimed, "gives", "give"))
    by_pass = passes([frame for frame in frames if frame.has_clock], lambda frame: frame.time)
    nearby = [Nearby(own[0].time, own[-1].time + _FRAME_SECONDS, [each.area for each in own]) for own in by_pass]
    gather(files, nearby)
    unseen = [ship for own, near in zip(by_pass, nearby, strict=True) for ship in _match_pass(own, near)]
    if uncovered := [frame for own in by_pass for frame in own if None in frame.gained["dark"]]:
        log.warning(
            "The AIS does not cover %s: it has no report within %d minutes of %s and %d km of %d detections, whose "
            "`dark` is left empty. Check its dates and its region, and that its times are in UTC.",
            _counted([frame.name for frame in uncovered]),
            _RECENT // 60,
            format_time(uncovered[0].time),
            _RECEPTION // 1000,
            sum(frame.gained["dark"].count(None) for frame in uncovered),
        )
    return Table(UNSEEN_COLUMNS, unseen)


def _match_pass(frames: list[Frame], nearby: Nearby) -> list[Feature]:
    reports = nearby.reports()
    if len(reports.mmsi) == 0:
        return []
    tracks = Tracks(reports)
    lengths = np.array([nearby.lengths.get(mmsi, np.nan) for mmsi in tracks.mmsi.tolist()])
    objects = same_objects([(frame.lon, frame.lat) for frame in frames], _SAME_SHIP)
    detected = _detected(frames, objects)
    answers: list[tuple[Any, ...]] = [(None, None, None)] * len(detected.lon)
    recent = reports.taken((reports.time >= nearby.start - _RECENT) & (reports.time <= frames[-1].time + _RECENT))
    if len(recent.mmsi):
        for each in np.flatnonzero(Area.around(recent.lon, recent.lat).holds(detected.lon, detected.lat, _RECEPTION)):
            answers[each] = None, None, True
    is_found = np.zeros(len(tracks.mmsi), bool)
    if answers:
        for each, ship, metres in zip(*associate(detected, tracks, lengths), strict=True):
            answers[each] = int(tracks.mmsi[ship]), round(float(metres), 1), False
            is_found[ship] = True
    for frame, own in zip(frames, objects, strict=True):
        frame.gained |= {name: [answers[each][column] for each in own] for column, name in enumerate(AIS_COLUMNS)}
    return _unseen(frames, tracks, lengths, np.flatnonzero(~is_found))


def _detected(frames: list[Frame], objects: list[np.ndarray]) -> Detected:
    """Each object as the first frame that has it shows it."""
    _, firsts = np.unique(np.concatenate(objects), return_index=True)
    motions = [np.zeros((len(frame.lon), 5)) if frame.motion is None else frame.motion for frame in frames]
    columns = [
        (frame.lon, frame.lat, frame.time + motion[:, 0], frame.length, frame.is_no_ship, motion[:, 1:])
        for frame, motion in zip(frames, motions, strict=True)
    ]
    lon, lat, time, length, is_no_ship, shift = (np.concatenate(parts)[firsts] for parts in zip(*columns, strict=True))
    has_geometry = all(frame.motion is not None for frame in frames)
    return Detected(lon, lat, time, length, is_no_ship, shift.reshape(-1, 2, 2) if has_geometry else None)


def _unseen(frames: list[Frame], tracks: Tracks, lengths: np.ndarray, ships: np.ndarray) -> list[Feature]:
    """Those of these ships that lay in a frame's area, by a recent report."""
    features = []
    for frame in {frame.area: frame for frame in frames}.values():
        fixes = tracks.at(ships, np.full(len(ships), frame.time))
        is_inside = (fixes.age <= _RECENT) & frame.area.holds(fixes.lon, fixes.lat)
        for each in np.flatnonzero(is_inside):
            east, north = fixes.velocity[each]
            lon, lat = round(float(fixes.lon[each]), 6), round(float(fixes.lat[each]), 6)
            course = np.degrees(np.arctan2(east, north)) % 360 if east or north else np.nan
            figures = lengths[ships[each]], np.hypot(east, north) / KNOT, course, fixes.age[each]
            cells = [frame.name, int(tracks.mmsi[ships[each]]), lon, lat, format_time(frame.time)]
            cells += [None if np.isnan(figure) else round(float(figure), 1) for figure in figures]
            features.append(point_feature(lon, lat, dict(zip(UNSEEN_COLUMNS, cells, strict=True))))
        ships = ships[~is_inside]
    return features


def _counted(names: list[str], one: str = "", several: str = "") -> str:
    first, *others = dict.fromkeys(names)
    return (f"{first} and {len(others)} more {several}" if others else f"{first} {one}").rstrip()
