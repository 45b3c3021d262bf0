"""Raw AIS sentences (NMEA 0183), decoded by pyais. A sentence has no date, so its receiver must have added the time."""

import math
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import IO, Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io import times
from sartorch.io.ais.columns import TIME_NAMES
from sartorch.io.ais.reports import BETWEEN, Reports, Spacing, Tally
from sartorch.io.ais.tables import text_blocks

SENTENCE = re.compile(
    r"![A-Z]{2}VD[MO],(?P<parts>[1-9]),(?P<part>[1-9]),(?P<slot>\d*,\w*),"
    r"(?P<payload>[0-W`-w]+),(?P<fill>\d)\*[0-9A-Fa-f]{2}"
)
_SENTENCE_START = re.compile(r"![A-Z]{2}VD[MO]")
_OTHER_LINE = re.compile(r"[$!][A-Z]{4}|^#")  # the sentence of another instrument, or a comment
_TAG_BLOCK_TIME = re.compile(r".*[\\,]c:([^,*]*)")
_GATEHOUSE_TIME = re.compile(r"\$PGHP,1,(\d{4}),(\d+),(\d+),(\d+),(\d+),(\d+),")
_TRAILING_TIME = re.compile(
    r"[,;\s](\d{10}(?:\d{3})?(?:\.\d+)?|20\d{6}[T_]?\d{6}"
    r"|\d{4}-\d\d-\d\d[T ][\d:.]+ ?(?:Z|(?:UTC)?[-+][\d:]+)?)(?=[,;\s]|$)"
)
_UNIX_TIME = re.compile(r"[:,](1[0-9]{9})")  # 20 starts a compact time
_BLOCK = 1 << 18
_BATCH_ROWS = 1 << 15

#: The first character of each message that is decoded (types 1 to 3, 5, 18, 19, 24 and 27), and the bits that must
#: be there for the fields that are used. pyais would decode what is left of a field that is cut short.
_BITS = {"1": 128, "2": 128, "3": 128, "5": 258, "B": 124, "C": 289, "H": 150, "K": 94}
_FREQUENT = "123B"  # the position reports that are thinned
_NO_TIME = "no time that can be read, which a tag block (\\c:1700000000*hh\\) or the start of its line should give"


def nmea_reports(text: IO[str], spacing: Spacing, tally: Tally) -> Iterator[Reports]:
    """Yield an NMEA log's reports in batches. Only the wanted sentences are decoded, as that takes most time."""
    rows = _rows(_messages(_timed(_lines(text, spacing, tally), tally), spacing, tally), spacing, tally)
    while batch := list(islice(rows, _BATCH_ROWS)):
        message, *numbers = np.array([numbers for numbers, _ in batch], float).T
        fields = dict(zip(Reports._fields, [*numbers, np.array([text for _, text in batch], object)], strict=True))
        yield tally.screened(fields, message, lambda name, _: f"an impossible {name}")


def _lines(text: IO[str], spacing: Spacing, tally: Tally) -> Iterator[str]:
    """Yield a log's lines, skipping whole blocks whose Unix times are all unwanted, which is most of a day's log."""
    for block in text_blocks(text, _BLOCK):
        stamps = _UNIX_TIME.findall(block)
        lines = block.count("\n")
        if 2 * len(stamps) <= lines or any(spacing(int(time)) < math.inf for time in set(stamps)):
            yield from block.split("\n")
        else:
            tally.rows += lines


def _timed(lines: Iterable[str], tally: Tally) -> Iterator[tuple[re.Match[str], float | None]]:
    """Yield each whole sentence, with its time if it has one."""
    announced = None  # by a line of its own
    zone = ""
    for line in filter(str.strip, lines):
        if sentence := SENTENCE.search(line):
            tally.rows += 1
            if line.count("!") > 1 and (others := len(_SENTENCE_START.findall(line)) - 1):
                tally.rows += others
                tally.lose(f"a sentence that lacks its line end, {line[:100]!r}", others)
            yield sentence, _stamp(line[: sentence.start()], line[sentence.end() :], zone) or announced
        elif stamp := _GATEHOUSE_TIME.search(line):
            announced = _parsed("{}-{:0>2}-{:0>2}T{:0>2}:{:0>2}:{:0>2}".format(*stamp.groups()))
            continue
        elif _SENTENCE_START.search(line) or (tally.rows and not _OTHER_LINE.search(line)):
            tally.rows += 1
            tally.lose(f"the broken sentence {line[:100]!r}")
        else:
            tally.others += 1
            zone = zone if tally.rows else _zone_in_heading(line, zone)
        announced = None


def _zone_in_heading(line: str, earlier: str) -> str:
    """Return the zone that a title line or the header of a table of times and sentences states, or an earlier line."""
    titles = re.split(r"[,;\t|]", line)
    if (place := times.time_column(titles, TIME_NAMES)) is None:
        return times.zone_above(line) or earlier
    if times.zone_column(titles) is not None and not times.states_zone(titles[place]):
        raise InputError("a column of zones is not read beside NMEA. Put the zone in the title, as Time (UTC+1).")
    return times.zones_of([""], titles[place], earlier)[0]


def _messages(
    sentences: Iterable[tuple[re.Match[str], float | None]], spacing: Spacing, tally: Tally
) -> Iterator[tuple[list[re.Match[str]], float]]:
    """Yield the sentences of each message of a wanted type and time, with the time of the first."""
    unfinished: dict[str, tuple[list[re.Match[str]], float]] = {}  # by their number and channel

    def give_up(slot: str) -> None:
        parts, _ = unfinished.pop(slot)
        tally.lose(f"the sentence {parts[0][0]!r}, whose next part is missing", len(parts))

    for sentence, time in sentences:
        slot = sentence["slot"]
        if sentence["part"] != "1":
            if slot in unfinished and int(sentence["part"]) == len(unfinished[slot][0]) + 1:
                unfinished[slot][0].append(sentence)
                if sentence["part"] == sentence["parts"]:
                    yield unfinished.pop(slot)
            else:
                tally.unused["of other messages"] += 1
        elif time is None:
            tally.lose(f"{_NO_TIME}, {sentence.string[:100]!r}")
        elif sentence["payload"][0] not in _BITS:
            tally.unused["of other messages"] += 1
        elif spacing(time) == math.inf:
            continue
        elif sentence["parts"] == "1":
            yield [sentence], time
        else:
            if slot in unfinished:
                give_up(slot)
            unfinished[slot] = [sentence], time
    for slot in list(unfinished):
        give_up(slot)


def _rows(
    messages: Iterable[tuple[list[re.Match[str]], float]], spacing: Spacing, tally: Tally
) -> Iterator[tuple[list[Any], str | None]]:
    """Decode messages, but for a ship's positions that follow a sound one too closely."""
    try:
        from pyais import NMEAMessage
        from pyais.exceptions import AISBaseException
    except ImportError as error:
        raise InputError("raw NMEA needs pyais. Install it with `pip install pyais`, or give a table.") from error

    last_heard: dict[str, float] = {}
    for parts, time in messages:
        sender = parts[0]["payload"][:7]  # the type and the MMSI
        if sender[0] in _FREQUENT and abs(time - last_heard.get(sender, 0)) < spacing(time):
            continue
        try:
            first, *later = (NMEAMessage(part[0].encode()) for part in parts)
            whole = NMEAMessage.assemble_from_iterable([first, *later]) if later else first
            if not whole.is_valid or 6 * len(whole.payload) - int(parts[-1]["fill"]) < _BITS[sender[0]]:
                raise ValueError("its checksum is wrong, or its payload is cut short")
            message = whole.decode()
        except (AISBaseException, ValueError):
            tally.lose(f"the sentence {parts[0][0]!r}, whose checksum or payload is wrong", len(parts))
        else:
            last_heard[sender] = time
            yield _row(message, time)


def _row(message: Any, time: float) -> tuple[list[Any], str | None]:
    """Return a message's type and the numbers of ``Reports``, with None for any it lacks; and its particulars."""
    lon, lat, knots, course, bow, stern, name, ship_type, imo = (
        getattr(message, field, None)
        for field in ("lon", "lat", "speed", "course", "to_bow", "to_stern", "shipname", "ship_type", "imo")
    )
    numbers = [message.msg_type, message.mmsi, time, lon, lat, knots, course, (bow or 0) + (stern or 0)]
    return numbers, BETWEEN.join([name or "", str(int(ship_type or 0)), str(imo)]) if name or ship_type or imo else None


def _stamp(before: str, after: str, zone: str) -> float | None:
    """Return a sentence's time from its tag block, the end of its line or the start; None if it has none."""
    stamp = _TAG_BLOCK_TIME.match(before) or _TRAILING_TIME.search(after)
    return _parsed(stamp[1] if stamp else before.strip(' \t,;:[]"\ufeff'), zone)


@lru_cache(maxsize=4096)
def _parsed(stamp: str, zone: str = "") -> float | None:
    try:
        return times.parse_time(stamp, times.day_comes_first([stamp]), zone) if times.has_clock(stamp) else None
    except InputError:
        return None
