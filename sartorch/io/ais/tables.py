"""AIS tables in CSV and Parquet, a batch of rows at a time. Layouts differ in names and notation, not in units."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sartorch.errors import InputError
from sartorch.io.ais.reports import Reports, as_reports
from sartorch.io.tables import (
    MISSING,
    Header,
    column_name,
    day_comes_first,
    has_clock,
    is_ambiguous,
    parse_time,
    possible_headers,
    split_line,
)
from sartorch.io.text import decode_start, tidy

# What each column may be called, as ``column_name`` spells it. The first name that a table has counts.
_NAMES = {
    "mmsi": ("mmsi", "ssvid", "userid", "sourcemmsi"),
    "segment": ("segid",),  # Global Fishing Watch's tracks have the MMSI at its start, and nowhere else
    "time": ("basedatetime", "timestamp", "datetimeutc", "timestamputc", "datetime", "msgtime", "time", "t"),
    "lon": ("lon", "longitude", "long", "lng"),
    "lat": ("lat", "latitude"),
    "geometry": ("geometry",),  # GeoParquet
    "knots": ("sog", "speed", "speedknots", "speedoverground"),
    "course": ("cog", "course", "courseoverground"),
    "length": ("length", "lengthm", "vessellength", "vessellengthm"),
    "station": ("typeofmobile",),  # the Danish Maritime Authority lists base stations, buoys and aircraft too
}
NEEDED = "an MMSI, a time, a longitude and a latitude"
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_EMPTY = pa.array([*MISSING, "unknown", "undefined"])
_PROBED = 64  # cells on which a cast is tried first: Arrow fails slowly, with a message for each
_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}

_BLOCK_BYTES = 1 << 21
_BATCH_ROWS = 1 << 16


def _ais_columns(titles: Sequence[str], geometry: bool = False) -> dict[str, int] | None:
    """Return the index of each column that is read, or None if a required one is missing."""
    names = list(map(column_name, titles))
    places = {}
    for key, aliases in _NAMES.items():
        if present := [names.index(name) for name in aliases if name in names]:
            places[key] = present[0]
    has_degrees = places.keys() >= {"lon", "lat"}
    if has_degrees or not geometry:
        places.pop("geometry", None)
    if "mmsi" in places:
        places.pop("segment", None)
    is_whole = "time" in places and places.keys() & {"mmsi", "segment"} and (has_degrees or "geometry" in places)
    return places if is_whole else None


class Converter:
    """A converter of one table's batches of rows to reports, which counts the cells that it cannot read.

    Attributes:
        rows: How many rows it was given.
        faults: How many cells could not be read.
        example: The first of those.
    """

    def __init__(self, day_first: bool | None = None) -> None:
        self.day_first = day_first
        self.rows = 0
        self.faults = 0
        self.example = ""

    def reports(self, columns: Mapping[str, Any]) -> Reports:
        """Convert Arrow arrays of text or of any fitting type, by the keys of ``_ais_columns``, to reports."""
        columns = {key: _decoded(column) for key, column in columns.items()}
        count = len(columns["time"])
        self.rows += count
        if "segment" in columns:
            columns["mmsi"] = pc.list_element(pc.split_pattern(columns["segment"], "-", max_splits=1), 0)
        numbers = {
            key: self._numbers(columns[key], key) if key in columns else np.full(count, np.nan)
            for key in ("mmsi", "lon", "lat", "knots", "course", "length")
        }
        if "geometry" in columns:
            import shapely

            points = shapely.from_wkb(columns["geometry"].to_numpy(zero_copy_only=False))
            numbers |= {"lon": shapely.get_x(points), "lat": shapely.get_y(points)}
        if "station" in columns:
            is_ship = pc.match_substring_regex(columns["station"], r"(?i)^\s*(class|$)").fill_null(True)
            numbers["mmsi"] = np.where(is_ship.to_numpy(zero_copy_only=False), numbers["mmsi"], np.nan)
        return as_reports(time=self._times(columns["time"]), **numbers)

    def note_fault(self, what: str, count: int = 1) -> None:
        """Count values that could not be read, and keep the first as an example."""
        self.faults += count
        self.example = self.example or what

    def _numbers(self, column: Any, key: str) -> np.ndarray:
        with suppress(pa.ArrowInvalid):
            _floats(column[:_PROBED])
            return _floats(column)
        text = pc.replace_substring_regex(column, r"[\s\x{a0}\x{202f}\x{200b}\x{feff}°'’]", "")
        grouping = pc.replace_substring_regex(text, r"[.,](\d{3})", r"\1")
        text = grouping if key == "mmsi" else pc.replace_substring(pc.replace_substring(text, ",", "."), "−", "-")
        is_number = pc.match_substring_regex(text, _NUMBER)
        faulty = column.filter(pc.invert(pc.or_(is_number, pc.is_in(pc.utf8_lower(text), _EMPTY))))
        if len(faulty):
            self.note_fault(f"the {key} {faulty[0].as_py()!r}", len(faulty))
        return _floats(pc.if_else(is_number, text, None))

    def _times(self, column: Any) -> np.ndarray:
        if pa.types.is_string(column.type) and pc.all(pc.match_substring(column, ":")).as_py():
            for zone in (None, "UTC"):
                with suppress(pa.ArrowInvalid):
                    column[:_PROBED].cast(pa.timestamp("us", zone))
                    return self._times(column.cast(pa.timestamp("us", zone)))
        if pa.types.is_timestamp(column.type):
            return _floats(column.cast(pa.int64())) / _SECOND[column.type.unit]
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            unix = _floats(column)
            return unix / 1000.0 ** np.searchsorted([1e11, 1e14, 1e17], unix)
        distinct = column.cast(pa.string()).fill_null("").dictionary_encode()
        texts = list(map(tidy, distinct.dictionary.to_pylist()))
        if self.day_first is None:
            self.day_first = day_comes_first(texts)
        return np.array(list(map(self._time, texts)), float)[distinct.indices.to_numpy()]

    def _time(self, text: str) -> float:
        try:
            if has_clock(text):
                return parse_time(text, self.day_first)
        except InputError:
            if self.day_first is None and is_ambiguous(text):
                raise
        if text:
            self.note_fault(f"the time {text!r}")
        return math.nan


def _decoded(column: Any) -> Any:
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    return column.cast(pa.string()) if pa.types.is_large_string(column.type) else column


def _floats(column: Any) -> np.ndarray:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def parquet_reports(path: Path, converter: Converter) -> Iterator[Reports]:
    """Yield a Parquet file's reports in batches, reading only the columns that are used."""
    from pyarrow.parquet import ParquetFile

    with path.open("rb") as stream, ParquetFile(stream, buffer_size=_BLOCK_BYTES, pre_buffer=False) as file:
        titles = file.schema_arrow.names
        places = _ais_columns(titles, geometry=True)
        if places is None:
            raise InputError(f"it needs columns for {NEEDED}, and has {', '.join(titles)}. Rename them.")
        for batch in file.iter_batches(_BATCH_ROWS, columns=[titles[place] for place in places.values()]):
            yield converter.reports({key: batch[titles[place]] for key, place in places.items()})


def csv_header(start: bytes) -> Header | None:
    """Return the header of the AIS table that starts with these bytes; None if it is no such table."""
    lines = decode_start(start).split("\n")
    return next((header for header in possible_headers(lines) if _ais_columns(header.titles)), None)


def csv_reports(stream: IO[bytes], start: bytes, header: Header, converter: Converter) -> Iterator[Reports]:
    """Yield a CSV table's reports in batches. ``start`` is a copy of the stream's first bytes."""
    import pyarrow.csv

    places = _ais_columns(header.titles) or {}
    if "station" in places or header.titles[0].startswith("# Timestamp"):  # the Danish Maritime Authority's
        converter.day_first = True
    names = [str(place) for place in range(len(header.titles))]
    wanted = [names[place] for place in places.values()]
    uneven: list[str] = []  # rows with another number of cells than the header

    def set_aside(row: Any) -> str:
        uneven.append(row.text)
        return "skip"

    encoding = json.detect_encoding(start).removesuffix("-sig")
    with pyarrow.csv.open_csv(
        stream,
        pyarrow.csv.ReadOptions(
            use_threads=False, block_size=_BLOCK_BYTES, skip_rows=header.line - 1, column_names=names, encoding=encoding
        ),
        pyarrow.csv.ParseOptions(delimiter=header.delimiter, invalid_row_handler=set_aside),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(wanted, pa.string()),
            include_columns=wanted,
            strings_can_be_null=True,
            check_utf8=False,
        ),
    ) as batches:
        for batch in batches:
            yield converter.reports(dict(zip(places, _without_headers(batch, header, places).columns, strict=True)))
            yield from _mended(uneven, header, places, converter)
    yield from _mended(uneven, header, places, converter)


def _without_headers(batch: Any, header: Header, places: dict[str, int]) -> Any:
    """Drop the header's rows from a batch: the table's first, and those that joined tables repeat."""
    import pyarrow.compute as pc

    title = header.titles[places["time"]].strip()
    return batch.filter(pc.invert(pc.match_substring(batch[str(places["time"])], title)).fill_null(True))


def _mended(uneven: list[str], header: Header, places: dict[str, int], converter: Converter) -> Iterator[Reports]:
    """Yield the reports of rows with too few or too many cells, and empty that list.

    Spreadsheets leave out empty cells at a row's end, or add some.
    """
    lines = uneven[:]
    del uneven[: len(lines)]
    width = len(header.titles)
    rows = []
    for line in lines:
        cells = split_line(line, header.delimiter)
        if any(cell.strip() for cell in cells[width:]):
            converter.note_fault(f"the row {line[:80]!r}")
        elif len(cells) > 1:
            rows.append(cells + [""] * width)
    if rows:
        yield converter.reports({key: pa.array([row[place] for row in rows]) for key, place in places.items()})
