"""Give each detection its MMSI or call it dark, and list the ships that reported and were not found."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.io.ais.reports import KNOT
from sartorch.io.geo.earth import Area
from sartorch.io.geo.frames import DataFrame, as_geodataframe, frame_of
from sartorch.io.tables import format_time
from sartorch.survey.association import associate
from sartorch.survey.coverage import MOTION, Coverage, passes, places_of
from sartorch.survey.pairs import same_objects
from sartorch.survey.tracks import Nearby, Tracks, gather

log = logging.getLogger(__name__)

_DTYPES = {"mmsi": "Int64", "ais_distance_m": "float64", "dark": "boolean"}
_UNSEEN_DTYPES = {
    "image": "object",
    "mmsi": "Int64",
    **dict.fromkeys(["lon", "lat"], "float64"),
    "time": "object",
    **dict.fromkeys(["length_m", "knots", "course", "age_s"], "float64"),
}
_RECENT = 1800  # seconds; a ship under way can seldom be matched by an older report
_RECEPTION = 100_000  # metres around the recent reports within which a ship would have been heard too
_SAME_SHIP = 50  # metres between its places in two scenes that overlap
_SCENE_SECONDS = 60  # that a scene lasts at most


def mark_dark(targets: DataFrame, scenes: Sequence[Coverage], files: Sequence[Path]) -> tuple[DataFrame, DataFrame]:
    """Match detections to the AIS reports in these files.

    Args:
        targets: With the columns ``lon``, ``lat``, ``length_m``, ``is_no_ship`` and ``MOTION``.
        scenes: Where and when they were found.
        files: Of AIS reports.

    Returns:
        The columns ``mmsi``, ``ais_distance_m`` and ``dark`` for each detection; and a row for each ship that reported
        from a searched area and was not found.
    """
    if untimed := [scene.name for scene in scenes if not scene.has_clock]:
        message = "%s no time of day, so `dark` is empty there. A file's name can give it, as 20240131T055012."
        log.warning(message, _counted(untimed, "gives", "give"))
    by_pass = passes([scene for scene in scenes if scene.has_clock], lambda scene: scene.time)
    nearby = [Nearby(own[0].time, own[-1].time + _SCENE_SECONDS, [each.area for each in own]) for own in by_pass]
    gather(files, nearby)
    answers = np.full((len(targets), len(_DTYPES)), None)
    unseen = []
    for own, near in zip(by_pass, nearby, strict=True):
        rows = np.concatenate([scene.rows for scene in own])
        answers[rows], missed = _match_pass(targets, own, near)
        unseen += missed
    marks = frame_of(dict(zip(_DTYPES, answers.T, strict=True)), _DTYPES)
    _warn_of_uncovered([scene for own in by_pass for scene in own], marks["dark"].isna().to_numpy())
    ships = frame_of({name: [ship[name] for ship in unseen] for name in _UNSEEN_DTYPES}, _UNSEEN_DTYPES)
    return marks, as_geodataframe(ships, ships["lon"], ships["lat"])


def _match_pass(targets: DataFrame, scenes: list[Coverage], nearby: Nearby) -> tuple[Any, list[dict[str, Any]]]:
    """Return the cells ``[K, 3]`` of the detections of one pass, or None with no reports; and the ships not found."""
    reports = nearby.reports()
    if len(reports.mmsi) == 0:
        return None, []
    tracks = Tracks(reports)
    lengths = np.array([nearby.lengths.get(mmsi, np.nan) for mmsi in tracks.mmsi.tolist()])
    objects = np.concatenate(same_objects(places_of(targets, scenes), _SAME_SHIP))
    detected = _distinct(targets, scenes, objects)
    answers = np.full((len(detected), len(_DTYPES)), None)
    recent = reports.taken((reports.time >= nearby.start - _RECENT) & (reports.time <= scenes[-1].time + _RECENT))
    if len(recent.mmsi):
        reception = Area.around(recent.lon, recent.lat)
        answers[reception.holds(*detected[["lon", "lat"]].to_numpy().T, _RECEPTION)] = None, None, True
    is_found = np.zeros(len(tracks.mmsi), bool)
    if len(detected):
        for each, ship, metres in zip(*associate(detected, tracks, lengths), strict=True):
            answers[each] = int(tracks.mmsi[ship]), round(float(metres), 1), False
            is_found[ship] = True
    return answers[objects], _unseen(scenes, tracks, lengths, np.flatnonzero(~is_found))


def _distinct(targets: DataFrame, scenes: list[Coverage], objects: np.ndarray) -> DataFrame:
    """Return each object's first detection, with the ``seconds`` at which it was imaged."""
    detected = targets.iloc[np.concatenate([scene.rows for scene in scenes])]
    starts = np.concatenate([np.full(len(scene.rows), scene.time) for scene in scenes])
    _, firsts = np.unique(objects, return_index=True)
    return detected.assign(seconds=starts + detected[MOTION[0]].fillna(0)).iloc[firsts]


def _unseen(scenes: list[Coverage], tracks: Tracks, lengths: np.ndarray, ships: np.ndarray) -> list[dict[str, Any]]:
    """Return a row for each of these ships that a recent report puts in a scene's area."""
    rows = []
    for scene in {scene.area: scene for scene in scenes}.values():
        fixes = tracks.at(ships, np.full(len(ships), scene.time))
        is_inside = (fixes.age <= _RECENT) & scene.area.holds(fixes.lon, fixes.lat)
        for each in np.flatnonzero(is_inside):
            east, north = fixes.velocity[each]
            lon, lat = round(float(fixes.lon[each]), 6), round(float(fixes.lat[each]), 6)
            course = np.degrees(np.arctan2(east, north)) % 360 if east or north else np.nan
            figures = lengths[ships[each]], np.hypot(east, north) / KNOT, course, fixes.age[each]
            cells = [scene.name, int(tracks.mmsi[ships[each]]), lon, lat, format_time(scene.time)]
            cells += [round(float(figure), 1) for figure in figures]
            rows.append(dict(zip(_UNSEEN_DTYPES, cells, strict=True)))
        ships = ships[~is_inside]
    return rows


def _warn_of_uncovered(scenes: list[Coverage], is_unknown: np.ndarray) -> None:
    if uncovered := [scene for scene in scenes if is_unknown[scene.rows].any()]:
        log.warning(
            "The AIS does not cover %s: it has no report within %d minutes of %s and %d km of %d detections, whose "
            "`dark` is left empty. Check its dates and its region, and that its times are in UTC.",
            _counted([scene.name for scene in uncovered]),
            _RECENT // 60,
            format_time(uncovered[0].time),
            _RECEPTION // 1000,
            sum(is_unknown[scene.rows].sum() for scene in uncovered),
        )


def _counted(names: list[str], one: str = "", several: str = "") -> str:
    first, *others = dict.fromkeys(names)
    return (f"{first} and {len(others)} more {several}" if others else f"{first} {one}").rstrip()
