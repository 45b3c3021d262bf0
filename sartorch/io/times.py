"""Times as people write them, and the zone that a table states: in a title, in a column or above its header.

A time is held as seconds since 1970 in UTC.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from sartorch.errors import InputError
from sartorch.io.text import column_name

_UNIX_TIME = re.compile(r"\d{9,10}(?P<finer>(\d{3}){0,3})(\.\d*)?")
COMPACT_TIME = r"^((?:19|20)\d\d[01]\d[0-3]\d)[-_ ]?(\d{4}(?:\d\d)?)\b"  #: a date and a clock, as 20240131_055012
_YEAR_LAST = re.compile(r"(\d{1,2})([-/. ])(\d{1,2})[-/. ](\d{4}|\d\d)(?![\d:])")
# pandas would complete a lone clock, month or year, and takes "now" for a time.
_WHOLE_DATE = re.compile(
    r"\d{8}|(\d{4}[-/. ]\w+[-/. ]\d\d?|\d\d?[-/. ][A-Z]+[-/. ]\d{2,4}|[A-Z]+ \d\d?,? \d{4})(?![\d:])"
)
_HOW_TO_WRITE = "Write it as 2024-01-31T05:50:12Z."

# In the names of files and bands.
_DATE = re.compile(
    r"(?<!\d)(?P<year>(?:19|20)\d\d)(?P<mark>[-_./]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)"
    r"(?:(?:(?P<t>T)|_T|[-_. ]?)(?P<hour>[01]\d|2[0-3])(?P<colon>[-_.:h]?)(?P<minute>[0-5]\d)"
    # Only after a T is a number surely a time, so that it may lack seconds or have their fraction.
    r"(?(t)(?:(?:(?P=colon)|m)(?P<seconds>[0-5]\d)(?:\.?\d+)?)?"
    r"|(?:(?P=colon)|m)(?P<second>[0-5]\d)(?:\.\d+)?)"
    r"(?P<zone>\+[01]\d:?[0-5]\d|-[01]\d:[0-5]\d)?)?(?!\d)",
    re.IGNORECASE,
)
_SHORT_YEAR = re.compile(r"(ALOS2\d{9}-(?=\d{6}(?!\d))|NovaSAR\w*_(?=\d{6}_\d{6}(?!\d)))", re.IGNORECASE)
_SNAP_DATE = re.compile(r"(?<!\d)(\d\d)([A-Z]{3})(\d{4})(?!\d)")  # as in 05Jan2024
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")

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


def parse_time(text: str, day_first: bool | None = None, zone: str = "") -> float:
    """Convert ISO 8601, Unix time in seconds or finer, or a date as spreadsheets show it, to seconds since 1970.

    A time of day without a zone of its own is in ``zone``, or else in UTC. ``day_first`` settles ``01/02/2024``;
    without it, such a date is refused.

    >>> parse_time("1970-01-02T01:00:00+01:00"), parse_time("2/1/1970 12:00:30 AM", day_first=True)
    (86400.0, 86430.0)
    """
    plain = re.sub("UTC|GMT", "", text.upper()).strip()  # pandas reads UTC+2 as POSIX does, with the opposite sign
    plain = re.sub(COMPACT_TIME, r"\1T\2", plain)
    if unix := _UNIX_TIME.fullmatch(plain):
        return float(plain) / 10 ** len(unix["finer"])
    if found := _YEAR_LAST.match(plain):  # pandas takes `dayfirst` for a hint, and overrules it in silence
        first, mark, second, year = found.groups()
        if day_first is None and mark in "-/" and int(first) != int(second):
            raise InputError(f"the time {text!r} may have the day or the month first. {_HOW_TO_WRITE}")
        day, month = (first, second) if day_first or mark in ". " else (second, first)
        plain = f"{'20' + year if len(year) == 2 else year}-{month:0>2}-{day:0>2}{plain[found.end() :]}"
    if _WHOLE_DATE.match(plain):
        import pandas as pd

        try:
            stamp = pd.Timestamp(plain)
            seconds = float(stamp.timestamp())
        except (ValueError, OverflowError) as error:
            raise InputError(f"{text!r} is not a time. {_HOW_TO_WRITE}") from error
        is_local = stamp.tzinfo is None and has_clock(text) and not re.search("UTC|GMT", text.upper())
        return seconds - utc_offset(zone, seconds) if is_local else seconds
    raise InputError(f"{text!r} is not a time. {_HOW_TO_WRITE}")


def time_in(name: str) -> str:
    """Return the time in a name as ``2024-01-05T05:50:12Z``, or its date alone; empty if it has neither."""
    for match in _DATE.finditer(_SHORT_YEAR.sub(r"\g<1>20", name)):
        with suppress(ValueError):
            day = date(int(match["year"]), int(match["month"]), int(match["day"]))
            if not match["hour"]:
                return str(day)
            clock = f"{match['hour']}:{match['minute']}:{match['seconds'] or match['second'] or '00'}"
            moment = datetime.fromisoformat(f"{day}T{clock}{match['zone'] or 'Z'}")
            return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"
    for day_of_month, month, year in _SNAP_DATE.findall(name.upper()):
        with suppress(ValueError):
            return str(date(int(year), _MONTHS.index(month) + 1, int(day_of_month)))
    return ""


def time_column(titles: Sequence[str], names: Sequence[str]) -> int | None:
    """Return the index of the column that has one of these names, with or without a zone; None if none has.

    One whose title states a known zone is preferred, and then the first of the names. A mere ``date`` comes last.
    """
    ranks = {}
    for place, title in enumerate(titles):
        if (name := column_name(without_zone(title))) in names:
            zone = zone_in(title)
            ranks[place] = name == "date", bool(zone) and not states_zone(title), not zone, names.index(name)
    return min(ranks, key=ranks.__getitem__, default=None)


def has_clock(text: str) -> bool:
    """Return whether a time is more than a date."""
    return ":" in text or bool(re.search(r"\dT\d|\d{9}|\d{8}[-_ ]\d{4}", text))


def is_ambiguous(text: str) -> bool:
    """Return whether a date has slashes or dashes and the year last, so that the day or the month may be first."""
    return bool(re.match(r"\s*\d{1,2}[-/]\d{1,2}[-/]\d", text))


def day_comes_first(dates: Iterable[str], title: str = "") -> bool | None:
    """Return whether dates put the day first, as a number over 12 or a title's ``dd/mm/yyyy`` shows; else None."""
    for text in filter(is_ambiguous, dates):
        first, second = map(int, re.findall(r"\d+", text)[:2])
        if max(first, second) > 12:
            return first > 12
    order = re.search(r"(dd[-/]mm|mm[-/]dd)[-/]yy", title.lower())
    return order[1].startswith("dd") if order else None


def format_time(seconds: float) -> str:
    """Format seconds since 1970 as ``2024-01-31T05:50:12Z``."""
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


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
    is_other_season = "/" not in zone and local.tzname() != zone.upper()
    if ahead is None or is_other_season or ahead != local.replace(fold=1).utcoffset():
        raise InputError(f"{local:%Y-%m-%d %H:%M} in {zone} may or may not be in summer time. {remedy}")
    return ahead.total_seconds()
