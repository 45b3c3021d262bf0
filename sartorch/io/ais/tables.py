"""AIS tables in CSV and Parquet, a batch of rows at a time."""

import csv
import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from sartorch.errors import InputError
from sartorch.io.ais.columns import NEEDED, Converter, ais_columns
from sartorch.io.ais.reports import Reports
from sartorch.io.text import decode_start
from sartorch.io.tables import Header, possible_headers

_BLOCK_BYTES = 1 << 21
_BATCH_ROWS = 1 << 16


def parquet_reports(path: Path, converter: Converter) -> Iterator[Reports]:
    """Only the columns that are needed are read."""
    from pyarrow.parquet import ParquetFile

    with path.open("rb") as stream, ParquetFile(stream, buffer_size=_BLOCK_BYTES, pre_buffer=False) as file:
        titles = file.schema_arrow.names
        places = ais_columns(titles, geometry=True)
        if places is None:
            raise InputError(f"it needs columns for {NEEDED}, and has {', '.join(titles)}. Rename them.")
        for batch in file.iter_batches(_BATCH_ROWS, columns=[titles[place] for place in places.values()]):
            yield converter.reports({key: batch[titles[place]] for key, place in places.items()})


def csv_header(start: bytes) -> Header | None:
    """That of an AIS table which starts so, if it is one."""
    lines = decode_start(start).split("\n")
    return next((header for header in possible_headers(lines) if ais_columns(header.titles)), None)


def csv_reports(stream: IO[bytes], start: bytes, header: Header, converter: Converter) -> Iterator[Reports]:
    """``start`` is the stream's first bytes, which it still has to give."""
    import pyarrow.csv

    places = ais_columns(header.titles) or {}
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
    """The first row is the header, and tables that were joined repeat it."""
    import pyarrow.compute as pc

    title = header.titles[places["time"]].strip().lstrip("\ufeff")
    return batch.filter(pc.invert(pc.match_substring(batch[str(places["time"])], title)).fill_null(True))


def _mended(uneven: list[str], header: Header, places: dict[str, int], converter: Converter) -> Iterator[Reports]:
    """Spreadsheets leave out empty cells at a row's end, or add some. The list is emptied."""
    lines = uneven[:]
    del uneven[: len(lines)]
    width = len(header.titles)
    rows = []
    for line in lines:
        cells = next(csv.reader([line], delimiter=header.delimiter, skipinitialspace=True), [])
        if any(cell.strip() for cell in cells[width:]):
            converter.note_fault(f"the row {line[:80]!r}")
        elif len(cells) > 1:
            rows.append(cells + [""] * width)
    if rows:
        yield converter.reports({key: pa.array([row[place] for row in rows]) for key, place in places.items()})
