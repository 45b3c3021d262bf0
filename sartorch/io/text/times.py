"""Times as tables give them. They are held as seconds since 1970 in UTC, and one without a zone is taken for UTC."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime

from sartorch.errors import InputError
from sartorch.io.band_names import MONTHS

_SINCE_1970 = re.compile(r"(?P<seconds>\d{9,10})(?P<finer>(\d{3}){0,3})(?P<decimals>\.\d*)?")
_DATE_AND_CLOCK = re.compile(
    r"(?P<first>\d{1,4})[-/. ](?P<second>\d{1,2}|[A-Z]{3})[-/. ](?P<third>\d{4}|\d{1,2})"
    r"(,?[T ]+(?P<hour>\d{1,2})(?P<minutes>:\d\d(:\d\d([.,]\d+)?)?) ?(?P<half>[AP]M)? ?(?P<zone>Z|[-+][\d:]+)?)?"
)
_HOW_TO_WRITE = "Write it as 2024-01-31T05:50:12Z."


def parse_time(text: str, day_first: bool | None = None) -> float:
    """ISO 8601, Unix time in seconds or finer, or a date as spreadsheets show it.

    ``day_first`` settles ``01/02/2024``. Without it, such a date is refused.

    >>> parse_time("1970-01-02T01:00:00+01:00"), parse_time("2/1/1970 12:00:30 AM", day_first=True)
    (86400.0, 86430.0)
    """
    plain = text.strip().upper().removesuffix("UTC").removesuffix("GMT").rstrip()
    if unix := _SINCE_1970.fullmatch(plain):
        return float(plain) / 10 ** len(unix["finer"])
    with suppress(ValueError):
        parts = _DATE_AND_CLOCK.fullmatch(plain)
        time = datetime.fromisoformat(_as_iso(parts, day_first) if parts else plain)
        return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    if is_ambiguous(plain) and day_first is None:
        raise InputError(f"the time {text!r} may have the day or the month first. {_HOW_TO_WRITE}")
    raise InputError(f"{text!r} is not a time. {_HOW_TO_WRITE}")


def has_clock(text: str) -> bool:
    """Whether a time is more than a date."""
    return ":" in text or bool(re.search(r"\dT\d|\d{9}", text))


def is_ambiguous(text: str) -> bool:
    """Whether it has slashes or dashes and the year last, which some write with the day first and others not."""
    return bool(re.match(r"\s*\d{1,2}[-/]\d{1,2}[-/]\d", text))


def day_comes_first(texts: Iterable[str]) -> bool | None:
    """As a number over 12 in any of these times shows; None if there is none."""
    for text in filter(is_ambiguous, texts):
        first, second = map(int, re.findall(r"\d+", text)[:2])
        if max(first, second) > 12:
            return first > 12
    return None


def format_time(seconds: float) -> str:
    """Such as ``2024-01-31T05:50:12Z``."""
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _as_iso(parts: re.Match[str], day_first: bool | None) -> str:
    first, second, third = parts["first"], parts["second"], parts["third"]
    if len(first) == 4:
        year, month, day = first, second, third
    elif not is_ambiguous(parts[0]) or day_first or int(first) == int(second):
        day, month, year = first, second, third
    elif day_first is None:
        raise ValueError("ambiguous")
    else:
        month, day, year = first, second, third
    month_number = int(month) if month.isdigit() else MONTHS.index(month) + 1
    date = f"{year.rjust(3, '0').rjust(4, '2')}-{month_number:02d}-{int(day):02d}"
    if parts["hour"] is None:
        return date
    hour = int(parts["hour"]) % 12 + 12 * (parts["half"] == "PM") if parts["half"] else int(parts["hour"])
    return f"{date}T{hour:02d}{parts['minutes']}{parts['zone'] or ''}"
