"""The time zone that a table states: in the title of its times, in a column of zones, or above its header."""

import re
from collections.abc import Iterable, Sequence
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
_OFFSET = re.compile(  # -300 may be hours and minutes, or minutes alone
    r"(?![-+−]\d{3}$)(?:UTC|GMT|Z)? *"
    r"(?:(?P<sign>[-+−]) *(?P<hours>(?:1[0-4]|0?\d)(?:\.\d+)?)(?::?(?P<minutes>[0-5]\d)(?::00)?)?)?",
    re.IGNORECASE,
)
_REGION = r"(?:Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific|US)/[\w/+-]+"
_ABBREVIATION = "|".join([*_PLACES, "CST", "IST", "SGT"])
_ZONE = re.compile(  # in order of preference: "local (UTC+1)" is UTC+1
    rf"""
    .*?((?:UTC|GMT)\ *[-+−]\ *\d[\d:.]*|[-+−]\d\d:?\d\d|{_REGION})
    | .*?(?<![a-z])({_ABBREVIATION}|Z)(?![a-z])
    | .*?(UTC|GMT)
    | .*?(local|(?<![a-z])LT(?![a-z]))
    | .*?[(\[]((?-i:[A-Z]{{1,3}}[TZ])|[\w ]+(?:\ time|zeit|时间|時間))[)\]]
    """,
    re.IGNORECASE | re.VERBOSE,
)
_ZONE_IN_PROSE = re.compile(  # stricter, since a title line has other words and numbers
    rf"""
    .*?((?i:UTC|GMT)\ *[-+−]\ *\d\d?(?:[:.]?\d\d?)?|{_REGION})
    | .*?\b({_ABBREVIATION})\b
    | .*?(?i:time.?zone|\btz|utc.offset)(?:\ is)?[ \t:=,;|"]+([-+−\w:./]*\w)
    | .*?(?i:(local)\ time|\btime\w*\W+(?:\w+\ ){{0,2}}(local)\b)
    | .*?\b(UTC|GMT)\b
    | .*?(?:\bin\ |\bare\ |\()((?:[A-Z][a-z]+\ )+[Tt]ime)\b
    | .*?(?i:\btime\w*\W+(?:are\ )?(?:in\ )?)([A-Z]{{2,3}}T|[-+−]\d\d:\d\d)\b
    """,
    re.DOTALL | re.VERBOSE,
)
_TIME_OF_EXPORT = re.compile(r"(?i)\b(export|creat|generat|print|download)\D*[^:\n]{0,20}\d:\d\d[^,;|\n]*")
_ZONE_TITLE = re.compile(
    r"(?i)\W*(local.?)?(time.?zone|tz|(utc|gmt).?offset|offset.?(from.?)?utc)"
    r"([\W_]?(offset|name|id|h|hours|min|minutes|s|sec|seconds))*\s*([(\[].*)?"
)


def zone_in(title: str) -> str:
    """Return the words of a title that name a zone, whether it is known or not; an empty string if none do."""
    found = _ZONE.match(title)
    return "".join(found.groups("")) if found else ""


def zone_above(text: str) -> str:
    """Return the zone that the lines above a header state, as ``zone_in`` does. That of a time of export is not it.

    >>> zone_above("Ships of 2023-2024\\nAll times are UTC+8."), zone_above("Exported on 2024-01-31 at 09:00 CET")
    ('UTC+8', '')
    """
    found = _ZONE_IN_PROSE.match(_TIME_OF_EXPORT.sub("", text))
    return _as_zone("".join(found.groups(""))) if found else ""


def zone_column(titles: Iterable[str]) -> int | None:
    """Return the index of a column such as ``timezone``, ``tz`` or ``utc_offset``; None if there is none."""
    return next((place for place, title in enumerate(titles) if _ZONE_TITLE.fullmatch(title)), None)


def states_zone(title: str) -> bool:
    """Return whether a title names a zone that says how far it is from UTC, as ``local`` does not."""
    zone = zone_in(title)
    return bool(zone and (_OFFSET.fullmatch(zone) or zone.upper() in _PLACES or "/" in zone))


def zones_of(cells: Sequence[str], title: str, above: str = "") -> list[str]:
    """Return the zone of the times beside each of a zone column's cells, which are blank if there is no such column.

    A known zone in the times' ``title`` counts first, then the cell, and then the zone ``above`` the header.
    """
    if states_zone(title):
        return [zone_in(title)] * len(cells)
    otherwise = above or ("blank" if any(cells) else zone_in(title))
    return [_as_zone(cell) if cell else otherwise for cell in cells]


def _as_zone(text: str) -> str:
    """Return the zone that a cell names. A plain number is of hours ahead of UTC."""
    if number := re.fullmatch(r"([-+−]?)([\d:.,]+)", text):
        return (number[1] or "+") + number[2].replace(",", ".")
    return zone_in(text) or text


def without_zone(title: str) -> str:
    """Return a title without the words that name a zone."""
    return re.sub("(?i)local", "", title.replace(zone_in(title), ""))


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
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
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
