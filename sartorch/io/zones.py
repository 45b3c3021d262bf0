"""Time zones that a column's title states, as ``Time (UTC+1)``, ``timestamp_utc`` or ``Time [Europe/Oslo]`` do."""

import re
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from sartorch.errors import InputError

#: A place that uses each abbreviation. CST and IST stand for several zones, and are not among them.
_PLACES = {
    **dict.fromkeys(["CET", "CEST"], "Europe/Paris"),
    **dict.fromkeys(["EET", "EEST"], "Europe/Athens"),
    **dict.fromkeys(["EST", "EDT"], "America/New_York"),
    **dict.fromkeys(["PST", "PDT"], "America/Los_Angeles"),
    **dict.fromkeys(["AEST", "AEDT"], "Australia/Sydney"),
    **{"BST": "Europe/London", "MSK": "Europe/Moscow", "JST": "Asia/Tokyo", "KST": "Asia/Seoul"},
}
_OFFSET = re.compile(r"(?:UTC|GMT|Z)? *(?:(?P<sign>[-+−]) *(?P<hours>\d\d?(?:\.\d+)?)(?::?(?P<minutes>\d\d))?)?", re.I)
_REGION = r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US)/[\w/-]+"
_ZONE = re.compile(  # in order of preference: "local (UTC+1)" is UTC+1
    rf"""
    .*?((?:UTC|GMT)\ *[-+−]\ *\d[\d:.]*|[-+−]\d\d:?\d\d|{_REGION})
    | .*?(?<![a-z])({"|".join(_PLACES)}|CST|IST|SGT|Z)(?![a-z])
    | .*?(UTC|GMT)
    | .*?(local|(?<![a-z])LT(?![a-z])|(?<=[(\[])(?:(?-i:[A-Z]{{1,3}}T)|[a-z ]+\ time)(?=[)\]]))
    """,
    re.IGNORECASE | re.VERBOSE,
)


def zone_in(title: str) -> str:
    """Return the words of a title that name a zone, whether it is known or not; an empty string if none do."""
    found = _ZONE.match(title)
    return "".join(found.groups("")) if found else ""


def without_zone(title: str) -> str:
    """Return a title without the words that name a zone."""
    return re.sub("(?i)local", "", title.replace(zone_in(title), ""))


def is_known(zone: str) -> bool:
    """Return whether a zone says how far it is from UTC, as ``local`` does not."""
    return bool(_OFFSET.fullmatch(zone) or zone.upper() in _PLACES or "/" in zone)


def utc_offset(zone: str, clock: float) -> float:
    """Return the seconds by which a zone is ahead of UTC, when its clocks show this many seconds since 1970.

    >>> utc_offset("UTC-3:30", 0), utc_offset("Europe/Oslo", 1.69e9), utc_offset("", 0)
    (-12600.0, 7200.0, 0.0)
    """
    if offset := _OFFSET.fullmatch(zone):
        seconds = 3600 * float(offset["hours"] or 0) + 60 * float(offset["minutes"] or 0)
        return seconds if offset["sign"] in (None, "+") else -seconds
    remedy = "Put the offset in the column's title, as Time (UTC+1), or write the times as 2024-01-31T05:50:12+01:00."
    try:
        local = datetime(1970, 1, 1, tzinfo=ZoneInfo(_PLACES.get(zone.upper(), zone))) + timedelta(seconds=clock)
    except (ZoneInfoNotFoundError, ValueError) as error:
        raise InputError(f"the zone {zone!r} does not say how far it is from UTC. {remedy}") from error
    ahead = local.utcoffset()
    # People write CET for summer time too, and an hour comes twice when the clocks go back.
    if (
        ahead is None
        or ahead != local.replace(fold=1).utcoffset()
        or ("/" not in zone and local.tzname() != zone.upper())
    ):
        raise InputError(f"{local:%Y-%m-%d %H:%M} in {zone} may or may not be in summer time. {remedy}")
    return ahead.total_seconds()
