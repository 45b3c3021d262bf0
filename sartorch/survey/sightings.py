"""Follow objects over the dates: which are fixed, and which arrived, stayed or left.

In an anchorage, ships lie by chance where others lay before. So an object that recurs is fixed only if the traffic
around it would seldom bring that about: a binomial test, at the density of the detections that do not recur.
"""

import hashlib
import math
from collections.abc import Iterable, Sequence

import numpy as np

from sartorch.io.geo.earth import from_directions, in_space, to_directions
from sartorch.io.geo.frames import DataFrame, frame_of
from sartorch.survey.coverage import Coverage, near_area, rows_in
from sartorch.survey.pairs import are_unlike, consecutive, nearest, same_objects

DTYPES = {"dates_seen": "Int64", "fixed": "boolean", "object_id": "object", "status": "object"}

_SAME_PLACE = 100  # metres: a turbine's top is laid over by about so much, to opposite sides in opposite passes
_LEAST_SPREAD = 20  # metres; places that agree better than two pixels do so by luck
_LEAST_STAY = 20 * 3600  # seconds, so that a morning's and an evening's pass are not enough

_TRAFFIC = (8, 32)  # the density of traffic is the greater of those that so many nearest detections give
_CLEAR_WATER = 3  # but no more than would put so many within the distance of the nearest, as beside an anchorage
_FALSE_DENSITY = 1 / 10_000e6  # objects a square metre that may be taken for fixed by chance
# In a field of structures, as a wind farm is, less proof will do: where so many of the nearest objects have as much.
_FIELD_CHANCE = 0.02
_FIELD, _NEIGHBOURS = 4, 8

_EMPTY, _TAKEN, _NOT_SEARCHED = range(3)  # how a place is on another date


class Sightings:
    """The objects that the detections of several dates show. An object is a place, and a length if there is one.

    Args:
        targets: With the columns ``lon``, ``lat`` and ``length_m``.
        dates: The scenes of each date, in the order of time.
    """

    def __init__(self, targets: DataFrame, dates: Sequence[Sequence[Coverage]]) -> None:
        scenes = [scene for date in dates for scene in date]
        counts = [len(scene.rows) for scene in scenes]
        self._index = targets.index
        self._rows = rows_in(scenes)  # each array of detections below is in this order
        self._times = np.repeat([scene.time for scene in scenes], counts)
        self._date_of = np.repeat(np.arange(len(dates)), [len(rows_in(date)) for date in dates])
        self._dates = list(zip(dates, consecutive([len(rows_in(date)) for date in dates]), strict=True))
        self._places = targets[["lon", "lat"]].to_numpy(float)[self._rows]
        self._points = in_space(*self._places.T)
        self._lengths = targets["length_m"].to_numpy(float)[self._rows]
        self._objects = same_objects(self._points, counts, _SAME_PLACE, self._lengths)

        self._lon, self._lat = from_directions(self._means(to_directions(*self._places.T)))
        self._directions = to_directions(self._lon, self._lat)
        self._seen = np.bincount(np.concatenate([np.unique(self._objects[own]) for _, own in self._dates]))
        missed = self._missed()
        first, last = _firsts_and_lasts(self._objects)
        is_brief = self._times[last] - self._times[first] < _LEAST_STAY
        self._is_unknown = is_brief & (missed == 0)
        self._stays_put = self._beyond_chance(~is_brief & (self._seen > missed), self._seen + missed)

    def stays_put(self) -> np.ndarray:
        """Return which of the targets recur as a fixed object does, before AIS has its say."""
        return np.isin(np.arange(len(self._index)), self._rows[self._stays_put[self._objects]])

    def columns(self, mmsi: np.ndarray, was_heard: np.ndarray) -> DataFrame:
        """Return the columns of ``DTYPES``, given each target's MMSI or NaN, and whether AIS was heard where it lay.

        What has an MMSI on half of the dates on which AIS was heard is a ship, on the other dates too.
        """
        objects, mmsi = self._objects, mmsi[self._rows]
        is_named = np.isfinite(mmsi)
        has_ais = was_heard[self._rows] | np.isin(self._date_of, self._date_of[is_named])
        named, heard = (np.bincount(objects, each) for each in (is_named, has_ais))
        is_structure = (self._stays_put & ((named == 0) | (2 * named < heard)))[objects]
        fixed = np.where(self._is_unknown[objects] & ~is_named, np.array(None), is_structure & ~is_named)

        before, after = self._next_look(reversed(self._dates)), self._next_look(self._dates)
        stays, ships = self._stays(is_structure | (before == _TAKEN), np.where(is_structure, np.nan, mmsi))
        cells = self._seen[objects], fixed, self._ids(stays, ships), self._statuses(stays, before, after)
        return frame_of(dict(zip(DTYPES, cells, strict=True)), DTYPES).set_axis(self._rows).reindex(self._index)

    def _means(self, values: np.ndarray) -> np.ndarray:
        """Average the detections' values ``[K, C]`` for each object."""
        return np.column_stack([np.bincount(self._objects, each) / np.bincount(self._objects) for each in values.T])

    def _searched(self, date: Sequence[Coverage], objects: np.ndarray) -> np.ndarray:
        """Return which of these objects lie where the scenes of a date were searched."""
        is_searched = np.zeros(len(objects), bool)
        directions = self._directions[objects]
        for area in {scene.area for scene in date}:
            near = near_area(area, directions, area.margin)
            is_searched[near] |= area.holds(self._lon[objects[near]], self._lat[objects[near]], area.margin)
        return is_searched

    def _missed(self) -> np.ndarray:
        """Count the dates on which each object's place was searched in vain, up to the number on which it was seen."""
        missed = np.zeros_like(self._seen)
        undecided = np.arange(len(missed))
        for date, own in self._dates:
            absent = undecided[~np.isin(undecided, self._objects[own])]
            missed[absent] += self._searched(date, absent)
            undecided = undecided[missed[undecided] < self._seen[undecided]]
        return missed

    def _beyond_chance(self, recurs: np.ndarray, searched: np.ndarray) -> np.ndarray:
        """Return which of the objects that recur do so more often, and more exactly, than the traffic explains."""
        from scipy.special import bdtrc

        centres = self._means(self._points)
        squares = ((self._points - centres[self._objects]) ** 2).sum(1, keepdims=True)
        spread = np.maximum(2 * np.sqrt(self._means(squares)[recurs, 0]), _LEAST_SPREAD)
        density = self._traffic(centres[recurs], recurs) / searched[recurs]  # on one date
        chance = bdtrc(self._seen[recurs] - 2, searched[recurs] - 1, -np.expm1(-density * np.pi * spread**2))

        is_likely = np.zeros(len(recurs) + 1, bool)  # the last stands for a neighbour that is lacking
        is_likely[np.flatnonzero(recurs)] = chance < _FIELD_CHANCE
        _, neighbours = nearest(centres[recurs], centres, 1 + _NEIGHBOURS)
        is_in_field = is_likely[neighbours[:, 0]] & (is_likely[neighbours[:, 1:]].sum(1) >= _FIELD)
        stays_put = recurs.copy()
        stays_put[recurs] = (density * chance < _FALSE_DENSITY) | is_in_field
        return stays_put

    def _traffic(self, centres: np.ndarray, recurs: np.ndarray) -> np.ndarray:
        """Return the passing detections a square metre around each object that recurs, of those with a like length."""
        is_passing = ~recurs[self._objects]
        metres, others = nearest(centres, self._points[is_passing], max(_TRAFFIC))
        densities = [(count - 1) / (np.pi * metres[:, count - 1].clip(2 * _SAME_PLACE) ** 2) for count in _TRAFFIC]
        most = _CLEAR_WATER / (np.pi * metres[:, 0].clip(1) ** 2)
        lengths = self._means(self._lengths[:, None])[recurs]
        alike = ~are_unlike(lengths, np.append(self._lengths[is_passing], np.nan)[others])
        return np.minimum(np.max(densities, 0), most) * (alike.sum(1) + 1) / (max(_TRAFFIC) + 1)

    def _next_look(self, dates: Iterable[tuple[Sequence[Coverage], np.ndarray]]) -> np.ndarray:
        """Return how each detection's place is on the next of these dates on which it was searched."""
        looks = np.full(len(self._rows), _NOT_SEARCHED)
        pending = np.zeros(0, int)
        for date, own in dates:
            objects = self._objects[pending]
            looks[pending[self._searched(date, objects)]] = _EMPTY
            looks[pending[np.isin(objects, self._objects[own])]] = _TAKEN
            pending = np.append(pending[looks[pending] == _NOT_SEARCHED], own)
        return looks

    def _stays(self, was_there: np.ndarray, mmsi: np.ndarray) -> tuple[np.ndarray, dict[int, float]]:
        """Number the unbroken stays of a ship or a structure at one place. Also return the MMSIs of the stays."""
        stays = []
        ships: dict[int, float] = {}
        latest: dict[int, tuple[int, int]] = {}  # of each object: its stay, and the date on which it was last seen
        count = 0
        for place, date, goes_on, ship in zip(self._objects, self._date_of, was_there, mmsi.tolist(), strict=True):
            stay, last_date = latest.get(place, (count, date))
            is_another_ship = not math.isnan(ship) and ships.get(stay, ship) != ship
            if is_another_ship or not (goes_on or last_date == date):
                stay = count
            count = max(count, stay + 1)
            latest[place] = stay, int(date)
            stays.append(stay)
            if not math.isnan(ship):
                ships[stay] = ship
        return np.array(stays, int), ships

    def _ids(self, stays: np.ndarray, ships: dict[int, float]) -> list[str]:
        """Hash where and when each was first seen, which later dates do not change. A ship's stays share an id."""
        firsts, _ = _firsts_and_lasts(stays)
        keys = np.column_stack([self._times, self._places])[firsts].tolist()
        ids = ["o" + hashlib.sha256("{:.0f} {:.4f} {:.4f}".format(*key).encode()).hexdigest()[:11] for key in keys]
        by_ship: dict[float, str] = {}
        for stay in sorted(ships):
            ids[stay] = by_ship.setdefault(ships[stay], ids[stay])
        return [ids[stay] for stay in stays.tolist()]

    def _statuses(self, stays: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Say whether each detection begins or ends its stay, as far as its place was searched before and after."""
        first, last = (self._date_of[each][stays] for each in _firsts_and_lasts(stays))
        arrived = (self._date_of == first) & (before != _NOT_SEARCHED)
        left = (self._date_of == last) & (after != _NOT_SEARCHED)
        words = ["arrived and left", "arrived", "left", "stayed"]
        return np.select([arrived & left, arrived, left, first < last], words, np.array(None))


def _firsts_and_lasts(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each number first occurs, and where last."""
    firsts, from_the_end = (np.unique(each, return_index=True)[1] for each in (numbers, numbers[::-1]))
    return firsts, len(numbers) - 1 - from_the_end
