"""Raw AIS sentences (NMEA 0183), decoded by pyais. A sentence has no date, so its receiver must have added the time."""

import math
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from functools import lru_cache
from itertools import islice
from typing import IO, Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.ais.reports import Reports, Spacing, as_reports
from sartorch.io.ais.tables import Converter
from sartorch.io.tables import has_clock, parse_time

#: The ``sender`` is the start of a usual position report, which holds its MMSI.
SENTENCE = re.compile(rb"![A-Z]{2}VD[MO],(1,1,\d*,\w*,(?P<sender>[123B].{6})|\d+,(?P<part>\d+),)[^*]*\*[0-9A-Fa-f]{2}")
_TAG_BLOCK_TIME = re.compile(rb"[\\,]c:(\d+(?:\.\d+)?)")
_GATEHOUSE_TIME = re.compile(rb"\$PGHP,1,(\d{4}),(\d+),(\d+),(\d+),(\d+),(\d+),")
_TRAILING_TIME = re.compile(rb"[,;\s](\d{10}(?:\d{3})?(?:\.\d+)?|\d{4}-\d\d-\d\d[T ][\d:.+Z]+)(?=[,;\s]|$)")
_UNIX_TIME = re.compile(rb"[:,](\d{10})")
_BLOCK_BYTES = 1 << 18
_POSITION_REPORTS = {1, 2, 3, 18, 19, 27}
_LONG_RANGE = 27
_WITH_SIZE = {5, 19, 24}
_NO_TIME = "a sentence with no time, which a tag block (\\c:1700000000*hh\\) or the start of its line should give"
_BATCH_ROWS = 1 << 15


def nmea_reports(stream: IO[bytes], spacing: Spacing, converter: Converter) -> Iterator[Reports]:
    """Yield an NMEA log's reports in batches. Only the wanted sentences are decoded, as that takes most time."""
    rows = _rows(_lines(stream, spacing, converter), spacing, converter)
    while batch := list(islice(rows, _BATCH_ROWS)):
        yield as_reports(*np.array(batch, float).T)


def _lines(stream: IO[bytes], spacing: Spacing, converter: Converter) -> Iterator[bytes]:
    """Yield a log's lines, skipping whole blocks whose Unix times are all unwanted, which is most of a day's log."""
    while block := stream.read(_BLOCK_BYTES) + stream.readline():
        times = _UNIX_TIME.findall(block)
        lines = block.count(b"\n")
        if 2 * len(times) <= lines or any(spacing(int(time)) < math.inf for time in set(times)):
            yield from block.splitlines()
        else:
            converter.rows += lines


def _rows(lines: Iterable[bytes], spacing: Spacing, converter: Converter) -> Iterator[list[Any]]:
    try:
        from pyais.exceptions import AISBaseException
        from pyais.stream import IterMessages
    except ImportError as error:
        raise InputError("raw NMEA needs pyais. Install it with `pip install pyais`, or give a table.") from error

    time = math.nan  # of the message that is being put together

    def sentences() -> Iterator[bytes]:
        nonlocal time
        last_heard: dict[bytes, float] = {}
        for sentence, own_time in _timed(lines, converter):
            seconds = spacing(own_time)
            sender = sentence["sender"]
            if seconds < math.inf and not (sender and abs(own_time - last_heard.get(sender, 0)) < seconds):
                last_heard[sender] = time = own_time
                yield sentence[0]

    for message in IterMessages(sentences()):
        if message.ais_id in _POSITION_REPORTS | _WITH_SIZE:
            try:
                if not message.is_valid:
                    raise ValueError("its checksum is wrong")
                yield _row(message.decode(), time)
            except (AISBaseException, ValueError):
                converter.note_fault(f"the sentence {message.raw[:80].decode('ascii', 'replace')!r}")


def _row(message: Any, time: float) -> list[Any]:
    """Return a message's fields in the order of ``Reports``, with None for those that it lacks."""
    lon, lat, knots, course, bow, stern = (
        getattr(message, name, None) for name in ("lon", "lat", "speed", "course", "to_bow", "to_stern")
    )
    if message.msg_type == _LONG_RANGE and knots == 63:  # its own value for "not available"
        knots = None
    return [message.mmsi, time, lon, lat, knots, course, (bow or 0) + (stern or 0)]


def _timed(lines: Iterable[bytes], converter: Converter) -> Iterator[tuple[re.Match[bytes], float]]:
    """Yield each sentence that has a time, with that time. A message's later parts have that of its first."""
    announced = None  # by a line of its own
    time = None
    for line in lines:
        sentence = SENTENCE.search(line)
        if sentence is None:
            if stamp := _GATEHOUSE_TIME.search(line):
                year, month, day, hour, minute, second = map(int, stamp.groups())
                announced = datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()
            continue
        converter.rows += 1
        own = _stamp(line[: sentence.start()], line[sentence.end() :]) or announced
        time = own or (time if sentence["part"] not in (None, b"1") else None)
        announced = None
        if time is None:
            converter.note_fault(_NO_TIME)
        else:
            yield sentence, time


def _stamp(before: bytes, after: bytes) -> float | None:
    """Return a sentence's time from its tag block, the end of its line or the start; None if it has none."""
    stamp = _TAG_BLOCK_TIME.search(before) or _TRAILING_TIME.search(after)
    return _parsed(stamp[1] if stamp else before.strip(b' \t,;:[]"\xef\xbb\xbf'))


@lru_cache(maxsize=4096)
def _parsed(stamp: bytes) -> float | None:
    text = stamp.decode("ascii", "replace")
    try:
        return parse_time(text) if has_clock(text) else None
    except InputError:
        return None
