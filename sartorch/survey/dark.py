"""Match detections to AIS: give each its MMSI or call it dark, and list the ships that were not found.

The detections of one pass are associated with ships by global nearest neighbour, with a likelihood ratio. A pair's gain
is the log odds that the detection is that ship, against its being a dark one. Distances follow Student's t, since real
errors have long tails. What all the ships of a pass share is fitted, and taken out: an offset of the georeference, and
a shift that goes with velocity, from the radar's geometry or from an error in the time.
"""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.io.ais.reports import KNOT, Identity, Reports
from sartorch.io.geo.earth import Area, in_space, metres_between, to_directions
from sartorch.io.geo.frames import DataFrame, as_geodataframe, frame_of
from sartorch.io.labels.records import flags
from sartorch.io.times import format_time
from sartorch.survey.coverage import MOTION, Coverage, near_area, passes, rows_in
from sartorch.survey.pairs import nearest, one_to_one, same_objects
from sartorch.survey.tracks import FASTEST, Fixes, Nearby, Tracks, gather

log = logging.getLogger(__name__)

_IDENTITY_DTYPES = {"ship_name": "object", "ship_type": "object", "imo": "Int64"}
_DTYPES = {"mmsi": "Int64", "ais_distance_m": "float64", "dark": "boolean", "ais_age_s": "float64", **_IDENTITY_DTYPES}
_UNSEEN_DTYPES = {
    "image": "object",
    "mmsi": "Int64",
    **dict.fromkeys(["lon", "lat"], "float64"),
    "time": "object",
    **dict.fromkeys(["length_m", "knots", "course", "age_s"], "float64"),
    **_IDENTITY_DTYPES,
}
_RECENT = 1800  # seconds; a ship under way can seldom be matched by an older report
_SILENT = 3600  # seconds without a report, after which a ship is matched with nothing
_WELL_PLACED = 1000  # metres of standard error, within which a report between those two ages still names a ship
# AIS was heard at a place if a ship reported from near it, or several from further off, or from around it.
_SEVERAL = 3
_NEAR, _FURTHER, _AROUND = 20_000, 50_000, 100_000  # metres
_UNDER_WAY = 3 * KNOT
_SAME_SHIP = 50  # metres between its places in two scenes that overlap
_SCENE_SECONDS = 60  # that a scene lasts at most

# Standard errors along each axis.
_OWN_METRES = 60.0
_ANTENNA = 0.25  # of the ship's length: its position is that of its antenna, and not of its middle
_SHARED_METRES = 100.0
# Seconds, which a ship's speed turns into metres: with the radar's geometry, and without.
_OWN_SECONDS = {True: 10.0, False: 20.0}
_SHARED_SECONDS = {True: 10.0, False: 50.0}

_LIMIT = 4.0  # standard errors, own and shared together, beyond which there is no match
_FREEDOM = 4  # degrees of freedom of Student's t
_DARK_DENSITY = 1 / 500e6  # ships a square metre
_NO_SHIP_GAIN = -3.0  # for what seems to be a ghost or a fixed object
_ROUNDS = 4
_MOST_CANDIDATES = 32  # detections for one ship


def mark_dark(targets: DataFrame, scenes: Sequence[Coverage], files: Sequence[Path]) -> tuple[DataFrame, DataFrame]:
    """Match detections to the AIS reports in these files.

    Args:
        targets: With the columns ``lon``, ``lat``, ``length_m``, ``is_no_ship`` and ``MOTION``, and perhaps
            ``fixed``.
        scenes: Where and when they were found.
        files: Of AIS reports.

    Returns:
        The columns ``mmsi``, ``ais_distance_m``, ``dark``, ``ais_age_s``, ``ship_name``, ``ship_type`` and ``imo`` for
        each detection; and a row for each ship that reported from a searched area and was not found.
    """
    if untimed := [scene.name for scene in scenes if not scene.has_clock]:
        message = "%s %s no time of day, so `dark` is empty there. A file's name can give it, as 20240131T055012."
        log.warning(message, _some_of(untimed), "gives" if len(set(untimed)) == 1 else "give")
    by_pass = passes([scene for scene in scenes if scene.has_clock], lambda scene: scene.time)
    nearby = [Nearby(own[0].time, own[-1].time + _SCENE_SECONDS, [each.area for each in own]) for own in by_pass]
    gather(files, nearby)
    answers = np.full((len(targets), len(_DTYPES)), None)
    unseen = []
    for own, near in zip(by_pass, nearby, strict=True):
        answers[rows_in(own)], missed = _match_pass(targets, own, near)
        unseen += missed
    marks = frame_of(dict(zip(_DTYPES, answers.T, strict=True)), _DTYPES)
    is_unknown = marks["dark"].isna().to_numpy()
    if uncovered := [scene for own in by_pass for scene in own if is_unknown[scene.rows].any()]:
        log.warning(
            "The AIS does not cover %s: its reports are too far from %d detections, or from their time (%s), and their "
            "`dark` is left empty. Check its dates and its region, and that its times are in UTC.",
            _some_of([scene.name for scene in uncovered]),
            is_unknown[rows_in(uncovered)].sum(),
            format_time(uncovered[0].time),
        )
    ships = frame_of({name: [ship[name] for ship in unseen] for name in _UNSEEN_DTYPES}, _UNSEEN_DTYPES)
    return marks, as_geodataframe(ships, ships["lon"], ships["lat"])


def _some_of(names: list[str]) -> str:
    first, *others = dict.fromkeys(names)
    return f"{first} and {len(others)} more" if others else first


def _match_pass(targets: DataFrame, scenes: list[Coverage], nearby: Nearby) -> tuple[Any, list[dict[str, Any]]]:
    """Return the cells ``[K, 7]`` of the detections of one pass, or None with no reports; and the ships not found."""
    reports = nearby.reports()
    if len(reports.mmsi) == 0:
        return None, []
    tracks = Tracks(reports)
    lengths = np.array([nearby.lengths.get(mmsi, np.nan) for mmsi in tracks.mmsi.tolist()])
    identities = [nearby.identities.get(mmsi, Identity()) for mmsi in tracks.mmsi.tolist()]
    detected, objects = _distinct(targets, scenes)
    answers = np.full((len(detected), len(_DTYPES)), None)
    answers[_was_heard(detected, reports, nearby), list(_DTYPES).index("dark")] = True
    is_found = np.zeros(len(tracks.mmsi), bool)
    for each, ship, metres, age, is_sure in _associate(detected, tracks, lengths) if len(detected) else []:
        cells = int(tracks.mmsi[ship]), round(float(metres), 1), False, round(float(age)), *identities[ship]
        answers[each] = cells if is_sure else None
        is_found[ship] = True
    return answers[objects], _unseen(scenes, tracks, lengths, identities, np.flatnonzero(~is_found))


def _distinct(targets: DataFrame, scenes: list[Coverage]) -> tuple[DataFrame, np.ndarray]:
    """Return each object's first detection, with the ``seconds`` at which it was imaged, and the object of each."""
    detected = targets.iloc[rows_in(scenes)]
    counts = [len(scene.rows) for scene in scenes]
    points = in_space(*detected[["lon", "lat"]].to_numpy().T)
    objects = same_objects(points, counts, _SAME_SHIP, np.full(len(points), np.nan))
    starts = np.repeat([scene.time for scene in scenes], counts)
    _, firsts = np.unique(objects, return_index=True)
    return detected.assign(seconds=starts + detected[MOTION[0]].fillna(0)).iloc[firsts], objects


def _was_heard(detected: DataFrame, reports: Reports, nearby: Nearby) -> np.ndarray:
    """Return at which detections a ship would have been heard, judging by where others were."""
    lon, lat = detected[["lon", "lat"]].to_numpy().T
    ages = np.abs(reports.time - reports.time.clip(nearby.start, nearby.stop - _SCENE_SECONDS))
    recent = reports.taken(np.argsort(ages, kind="stable")[: (ages <= _RECENT).sum()])
    ships = recent.taken(np.unique(recent.mmsi, return_index=True)[1])  # each by its report nearest in time
    if len(ships.mmsi) == 0:
        return np.zeros(len(lon), bool)
    metres, _ = nearest(in_space(lon, lat), in_space(ships.lon, ships.lat), _SEVERAL)
    is_among = Area.around(ships.lon, ships.lat).holds(lon, lat)
    return (metres[:, 0] <= _NEAR) | (metres[:, -1] <= np.where(is_among, _AROUND, _FURTHER))


def _unseen(
    scenes: list[Coverage], tracks: Tracks, lengths: np.ndarray, identities: list[Identity], missed: np.ndarray
) -> list[dict[str, Any]]:
    """Return a row for each of the ``missed`` ships that a recent report puts in a scene's area."""
    at_first = tracks.at(missed, np.full(len(missed), scenes[0].time))
    directions = to_directions(at_first.lon, at_first.lat)
    rows = []
    for scene in {scene.area: scene for scene in scenes}.values():
        near = near_area(scene.area, directions, FASTEST * (scene.time - scenes[0].time))
        ships = missed[near]
        fixes = tracks.at(ships, np.full(len(ships), scene.time))
        is_inside = (fixes.age <= _RECENT) & scene.area.holds(fixes.lon, fixes.lat)
        for each in np.flatnonzero(is_inside):
            east, north = fixes.velocity[each]
            lon, lat = round(float(fixes.lon[each]), 6), round(float(fixes.lat[each]), 6)
            course = np.degrees(np.arctan2(east, north)) % 360 if east or north else np.nan
            figures = lengths[ships[each]], np.hypot(east, north) / KNOT, course, fixes.age[each]
            cells = [scene.name, int(tracks.mmsi[ships[each]]), lon, lat, format_time(scene.time)]
            cells += [round(float(figure), 1) for figure in figures]
            rows.append(dict(zip(_UNSEEN_DTYPES, [*cells, *identities[ships[each]]], strict=True)))
        directions[near[is_inside]] = np.nan  # so that no other scene lists them
    return rows


def _associate(detected: DataFrame, tracks: Tracks, lengths: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Pair distinct objects with ships, one to one.

    Args:
        detected: With ``lon``, ``lat``, the ``seconds`` at which each was imaged, ``length_m``, ``is_no_ship`` and
            ``MOTION``.
        tracks: Of the ships around the pass.
        lengths: The ships' reported lengths, or NaN.

    Returns:
        For each pair: the detection's position and the ship's, the metres from where the ship should show, the seconds
        to its nearest report, and whether the match is sure. If not, the detection is neither named nor dark.
    """
    lon, lat, times, measured = detected[["lon", "lat", "seconds", "length_m"]].to_numpy().T
    azimuth_shifts = detected[MOTION[1:]].to_numpy().reshape(-1, 2, 2)
    has_geometry = bool(np.isfinite(azimuth_shifts).all())
    shared_errors = np.array([_SHARED_METRES, *[_SHARED_SECONDS[has_geometry]] * 2])
    ships, detections = _candidates(in_space(lon, lat), times, tracks)
    instants, instant_of = np.unique(times, return_inverse=True)  # most of a ship's candidates share their time
    _, firsts, alike = np.unique(ships * len(instants) + instant_of[detections], return_index=True, return_inverse=True)
    fixes = Fixes(*(column[alike] for column in tracks.at(ships[firsts], times[detections[firsts]])))
    offsets = metres_between((fixes.lon, fixes.lat), (lon[detections], lat[detections])).T
    if has_geometry:
        offsets -= np.einsum("pij,pj->pi", azimuth_shifts[detections], fixes.velocity)
    size = np.nan_to_num(np.where(np.isnan(lengths[ships]), measured[detections], lengths[ships]), nan=100)
    speed = np.hypot(*fixes.velocity.T)
    own = _OWN_METRES**2 + (_ANTENNA * size) ** 2 + (_OWN_SECONDS[has_geometry] * speed) ** 2 + fixes.error**2
    terms = np.column_stack([np.ones(len(ships)), fixes.velocity]) * shared_errors
    limits = _LIMIT**2 * (own + (terms**2).sum(1))
    other_gains = _length_gains(measured[detections], lengths[ships])
    other_gains += _NO_SHIP_GAIN * flags(detected, "is_no_ship", "fixed")[detections]
    is_possible = (fixes.age < _SILENT) & ~(flags(detected, "fixed")[detections] & (speed > _UNDER_WAY))

    chosen = np.zeros(0, int)
    for _ in range(_ROUNDS):
        shared, covariance = _shared_error(terms[chosen], offsets[chosen], own[chosen])
        squares = ((offsets - terms @ shared) ** 2).sum(1)
        variances = own + np.einsum("pi,ij,pj->p", terms, covariance, terms)
        # The log density of Student's t on the plane.
        log_density = -np.log(2 * np.pi * variances) - (_FREEDOM + 2) / 2 * np.log1p(squares / (_FREEDOM * variances))
        gains = log_density - np.log(_DARK_DENSITY) + other_gains
        earlier, chosen = chosen, one_to_one(detections, ships, np.where(is_possible & (squares <= limits), gains, 0))
        if np.array_equal(chosen, earlier):
            break
    is_sure = (fixes.age <= _RECENT) | (fixes.error <= _WELL_PLACED)
    return zip(*(each[chosen] for each in (detections, ships, np.hypot(*offsets.T), fixes.age, is_sure)), strict=True)


def _candidates(points: np.ndarray, times: np.ndarray, tracks: Tracks) -> tuple[np.ndarray, np.ndarray]:
    """Return the ships and the detections of the pairs that may gain anything: for each ship, the nearest few."""
    ships = np.arange(len(tracks.mmsi))
    first, last = times.min(), times.max()
    midway = tracks.at(ships, np.full(len(ships), (first + last) / 2))
    _, closest = nearest(in_space(midway.lon, midway.lat), points, 1)
    fixes = tracks.at(ships, times[closest[:, 0]])  # when the radar passed there
    seconds = 6 * _SHARED_SECONDS[False] + (last - first)
    reach = 8 * _SHARED_METRES + seconds * np.hypot(*fixes.velocity.T) + _LIMIT * fixes.error + _SHARED_METRES
    # No ship gains anything from further off than where a dark one is as likely, however old its report.
    reach = reach.clip(max=2 / np.sqrt(np.pi * _DARK_DENSITY) + 10 * (last - first))
    metres, detections = nearest(in_space(fixes.lon, fixes.lat), points, _MOST_CANDIDATES)
    is_near = metres <= reach[:, None]
    return np.nonzero(is_near)[0], detections[is_near]


def _shared_error(terms: np.ndarray, offsets: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit the coefficients ``[3, 2]`` of the ``terms`` and their covariance, by robust ridge regression (IRLS).

    With no pairs they are the prior's: zero, and the identity.
    """
    weights = 1 / (variances + (terms**2).sum(1))
    for _ in range(5):
        covariance = np.linalg.inv(np.eye(3) + terms.T @ (weights[:, None] * terms))
        coefficients = covariance @ terms.T @ (weights[:, None] * offsets)
        squares = ((offsets - terms @ coefficients) ** 2).sum(1)
        weights = (_FREEDOM + 2) / (_FREEDOM * variances + squares)
    return coefficients, covariance


def _length_gains(measured: np.ndarray, reported: np.ndarray) -> np.ndarray:
    """Return the log likelihood ratio of a measured length given the reported one, against any up to 300 m.

    One in twenty is far off, as for a tug with its barge or a wrong entry.
    """
    spread = 20 + 0.15 * reported
    density = np.exp(-0.5 * ((measured - reported) / spread) ** 2) / (np.sqrt(2 * np.pi) * spread)
    return np.nan_to_num(np.log(0.95 * 300 * density + 0.05))
