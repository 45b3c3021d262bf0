"""The units of an AIS table's speeds, courses and lengths: from their titles, or else from the reports themselves."""

import re
from collections.abc import Mapping

import numpy as np

from sartorch.io.ais.reports import KNOT
from sartorch.io.geo.earth import metres_between

_TENTHS = r"[x×*] ?10|tenths?|1/10|0[.,]1"
_SPEED_UNITS = {r"km[/_ p]?h|kph": 1 / 3.6 / KNOT, r"m[/_ p]?s": 1 / KNOT, "mph": 0.44704 / KNOT}
#: For each field, the factor from each unit to knots, degrees or metres. The first that a title has counts.
_UNITS = {
    "knots": {_TENTHS: 0.1, **_SPEED_UNITS, r"k(no)?ts?|kn": 1.0},
    "course": {_TENTHS: 0.1, r"rad(ians)?": 180 / np.pi, r"deg(rees)?": 1.0},
    "length": {r"ft|feet": 0.3048, r"m|met(re|er)s": 1.0},
}
_LONGEST_LEG = 1800  # seconds between two reports, beyond which a ship seldom goes straight
_SHORTEST_LEG = 200  # metres, under which the errors of the positions and the times count


def stated_unit(field: str, title: str) -> float | None:
    """Return the factor for the unit that a column's title states, or None if it states none."""
    units = _UNITS[field].items()
    return next((factor for unit, factor in units if re.search(rf"({unit})\W*$", title, re.IGNORECASE)), None)


def without_unit(field: str, title: str) -> str:
    """Return a title without the units of this field at its end, as ``speed`` for ``speed_knots_x10``."""
    units = "|".join(_UNITS.get(field, ()))
    return re.sub(rf"([\W_]*({units})){{1,2}}$", "", title, flags=re.IGNORECASE) if units else title


def speed_unit(fields: Mapping[str, np.ndarray]) -> float | None:
    """Return the factor from the speeds in some rows to knots, or None if those rows do not show it.

    MarineTraffic, and whoever keeps AIS's own integers, gives tenths of a knot. The distances between each ship's
    reports show that, as do whole speeds that no ship reaches.
    """
    speeds = fields["knots"]
    moving = speeds[(speeds > 0) & (speeds < 1022) & (speeds != 63) & (speeds != 102) & (speeds != 102.3)]
    if len(moving) == 0:
        return None
    are_whole = not (moving % 1).any()
    if len(ratios := _made_good_over_stated(fields)):
        if are_whole and np.median(ratios) < 0.2:
            return 0.1
        for factor in (1 / 3.6 / KNOT, 1 / KNOT):  # a turn shortens a leg too, so nearly all must agree
            if len(ratios) >= 5 and np.mean(np.abs(ratios / factor - 1) < 0.1) > 0.8:
                return factor
        return 1.0
    if not are_whole:
        return 1.0
    return 0.1 if np.mean(moving > 50) > 0.2 else None


def course_unit(fields: Mapping[str, np.ndarray]) -> float | None:
    """Return the factor from the courses in some rows to degrees, or None if those rows do not show it."""
    courses = fields["course"]
    given = courses[(courses > 0) & (courses < 3600) & (courses != 360) & (courses != 511)]
    if (given % 1).any():
        return 1.0
    return 0.1 if 5 * (given > 410).sum() > len(given) else None  # 12 bits hold up to 409.5°


def _made_good_over_stated(fields: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return, for each leg between two reports of a ship under way, its knots over the mean of the stated speeds."""
    names = ("mmsi", "time", "lon", "lat", "knots")
    rows = np.stack([fields[name] for name in names])
    rows = rows[:, np.isfinite(rows).all(0) & (np.abs(fields["lat"]) <= 90)]
    mmsi, time, lon, lat, speed = rows[:, np.lexsort(rows[1::-1])]
    metres = np.hypot(*metres_between((lon[:-1], lat[:-1]), (lon[1:], lat[1:])))
    seconds, stated = np.diff(time), (speed[:-1] + speed[1:]) / 2
    is_leg = (np.diff(mmsi) == 0) & (seconds > 0) & (seconds <= _LONGEST_LEG) & (metres >= _SHORTEST_LEG) & (stated > 0)
    return metres[is_leg] / seconds[is_leg] / KNOT / stated[is_leg]
