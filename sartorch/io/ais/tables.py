"""AIS tables, a batch of rows at a time: CSV, Parquet, vector layers, and JSON within a service's wrappers."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sartorch.errors import InputError
from sartorch.io.ais.columns import Converter, ais_columns
from sartorch.io.ais.reports import Reports, Spacing, Tally
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.frames import DataFrame
from sartorch.io.tables import Header, possible_headers, split_line, without_stray_quotes
from sartorch.io.text import MAX_JSON_BYTES
from sartorch.io.times import zone_above, zone_column

_BLOCK = 1 << 21  # bytes or characters
_BATCH_ROWS = 1 << 16

# Some years of the Danish Maritime Authority's archive have no header.
_DANISH_ROW = re.compile(r"\d\d/\d\d/\d{4} \d\d:\d\d:\d\d(?P<delimiter>[,;])[A-Za-z][A-Za-z ]+(?P=delimiter)\d+[,;]")
_DANISH_TITLES = "Timestamp,Type of mobile,MMSI,Latitude,Longitude,,,SOG,COG,,IMO,,Name,Ship type,,,Length"
_HEADER_WORD = r"mmsi|ssvid|seg_id|user.?id"
_LATER_HEADER = re.compile(rf"^(?!.*\d{{5}})(.*(?:{_HEADER_WORD}).*)\n", re.IGNORECASE | re.MULTILINE)

# Keys in JSON.
_OF_A_PLACE = {"lat", "latitude", "geometry", "coordinates"}
_OF_A_SHIP = {"mmsi", "name", "imo", "length"}  # what a track's points take from the object around them


def text_blocks(text: IO[str], size: int = _BLOCK) -> Iterator[str]:
    """Yield a stream's text in blocks of whole lines."""
    while block := text.read(size) + text.readline(size):
        yield block if block.endswith("\n") else block + "\n"


def csv_header(start: str) -> Header | None:
    """Return the header of the AIS table that starts with this text; None if it is no such table."""
    lines = start.split("\n")
    if danish := _DANISH_ROW.match(start):
        titles = _DANISH_TITLES.split(",")
        titles += [""] * (len(split_line(lines[0], danish["delimiter"])) - len(titles))
        return Header(0, danish["delimiter"], titles)
    return next((header for header in possible_headers(lines) if ais_columns(header.titles)), None)


def csv_reports(text: IO[str], header: Header, spacing: Spacing, tally: Tally) -> Iterator[Reports]:
    """Yield a CSV table's reports in batches. Where tables were joined, each is read by its own header."""
    heading = [text.readline() for _ in range(header.line)]
    zone = zone_above("".join(heading[:-1]))
    converter = Converter(header.titles, spacing, tally, zone=zone)
    for block in text_blocks(text):
        columns, overlong = _csv_columns(block, header, converter.places)
        is_plain = "mmsi" in columns and pc.all(pc.ascii_is_decimal(columns["mmsi"]), skip_nulls=False).as_py()
        has_header = (overlong or not is_plain) and pc.match_substring_regex(block, f"(?i){_HEADER_WORD}").as_py()
        for index, part in enumerate(_LATER_HEADER.split(block) if has_header else [block]):
            if index % 2 and (later := csv_header(part.lstrip("\ufeff"))):
                if later.titles != header.titles:
                    header, converter = later, Converter(later.titles, spacing, tally, zone=zone)
            elif part and not part.isspace():
                if part is not block:
                    columns, overlong = _csv_columns(part, header, converter.places)
                tally.rows += len(overlong)
                for line in overlong:
                    tally.lose(f"more cells than the header's {len(header.titles)}, {line[:80]!r}")
                yield converter.reports(columns)


def _csv_columns(block: str, header: Header, places: Mapping[str, int]) -> tuple[dict[str, Any], list[str]]:
    """Split lines of CSV into columns of text by the keys of ``places``, and list those that have too many cells."""
    width = len(header.titles)
    table, uneven = _parsed(block, header, places)
    if '"' in block and len(table) + len(uneven) < block.count("\n"):  # a quote may have swallowed rows
        table, uneven = _parsed(without_stray_quotes(block, header.delimiter, width - 2), header, places)
    mended, overlong = [], []
    for line in "\n".join(uneven).split("\n"):  # spreadsheets leave out empty cells at a row's end, or add some
        cells = split_line(line, header.delimiter)
        if any(cell.strip() for cell in cells[width:]):
            overlong.append(line)
        elif line.strip() and not line.startswith("#"):
            mended.append([cell or None for cell in cells] + [None] * width)
    columns = {
        key: pa.concat_arrays([*table[str(place)].chunks, pa.array([row[place] for row in mended], pa.string())])
        for key, place in places.items()
    }
    if columns["time"].null_count:  # a spreadsheet's empty rows are no rows
        is_filled = pc.is_valid(pc.coalesce(*columns.values()))
        columns = {key: column.filter(is_filled) for key, column in columns.items()}
    return columns, overlong


def _parsed(block: str, header: Header, places: Mapping[str, int]) -> tuple[Any, list[str]]:
    """Return an Arrow table of the rows that have the header's number of cells, and the text of the others."""
    wanted = [str(place) for place in places.values()]
    uneven: list[str] = []

    def set_aside(row: Any) -> str:
        uneven.append(row.text)
        return "skip"

    data = block.encode()
    names = [str(place) for place in range(len(header.titles))]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
        pyarrow.csv.ParseOptions(delimiter=header.delimiter, invalid_row_handler=set_aside),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(wanted, pa.string()),
            include_columns=wanted,
            strings_can_be_null=True,
            null_values=[""],  # NA may be a ship's name
            check_utf8=False,
        ),
    )
    return table, uneven


def parquet_reports(stream: IO[bytes], spacing: Spacing, tally: Tally) -> Iterator[Reports]:
    """Yield a Parquet file's reports in batches, reading only the columns that are used."""
    from pyarrow.parquet import ParquetFile

    with ParquetFile(stream, buffer_size=_BLOCK, pre_buffer=False) as file:
        converter = Converter(file.schema_arrow.names, spacing, tally, geometry=True)
        for batch in file.iter_batches(_BATCH_ROWS, columns=list(converter.titles.values())):
            yield converter.reports({key: batch[title] for key, title in converter.titles.items()})


def is_ais_layer(layer: DataFrame) -> bool:
    """Return whether a vector layer is of points with an MMSI and a time."""
    return bool(ais_columns(["lon", "lat", *layer.columns]) and (layer.geom_type.dropna() == "Point").all())


def layer_reports(layers: Iterable[DataFrame], spacing: Spacing, tally: Tally) -> Iterator[Reports]:
    """Yield the reports in a file's layers, in any CRS. A point counts before any columns of degrees."""
    for layer in layers:
        if not is_ais_layer(layer):
            tally.others += len(layer)
            continue
        points = layer.geometry.to_crs(WGS84)
        converter = Converter(["lon", "lat", *layer.columns], spacing, tally)
        columns = [points.x, points.y, *(column for _, column in layer.items())]
        yield converter.reports({key: columns[place].tolist() for key, place in converter.places.items()})


def json_reports(text: IO[str], spacing: Spacing, tally: Tally) -> Iterator[Reports]:
    """Yield the reports in JSON: one document with a list of records, or a record on each line."""
    rows = (row for value in _json_values(text, tally) for row in _records(value, {}))
    converter, titles = None, dict[str, None]()
    while batch := list(islice(rows, _BATCH_ROWS)):
        known = len(titles)
        titles |= dict.fromkeys(chain.from_iterable(batch))
        if converter is None or len(titles) > known:
            converter = Converter(list(titles), spacing, tally)
        yield converter.reports({key: [row.get(title) for row in batch] for key, title in converter.titles.items()})


def _json_values(text: IO[str], tally: Tally) -> Iterator[Any]:
    """Yield the value on each line, if the first line has a whole one; and else the whole document."""
    first = text.readline(MAX_JSON_BYTES + 1)
    if len(first) > MAX_JSON_BYTES or not re.fullmatch(r"\{.*\}|\[.*\]", first.strip()):
        document = first + text.read(MAX_JSON_BYTES)
        if len(document) > MAX_JSON_BYTES:
            raise InputError(f"it is JSON of over {MAX_JSON_BYTES >> 20} MB. Save it as CSV, or with a record a line.")
        yield json.loads(document)
        return
    for line in filter(str.strip, chain([first], text)):
        try:
            yield json.loads(line)
        except ValueError:
            tally.rows += 1
            tally.lose(f"the text {line[:80]!r}")


def _records(value: Any, shared: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the records in a value's lists, within any wrappers such as ``{"data": [...]}``, with ``shared`` fields."""
    if isinstance(value, list):
        lists = [item for item in value if isinstance(item, list)]  # AISHub puts a summary before its list
        for item in lists or value:
            yield from _records(item, shared)
    elif isinstance(value, dict) and isinstance(value.get("mmsi", value.get("MMSI")), dict | list):
        import pandas as pd

        yield from pd.DataFrame(value, dtype=object).to_dict("records")  # a table by its columns, as pandas writes it
    elif isinstance(value, dict):
        fields = _flat(value)
        lists = [item for item in fields.values() if isinstance(item, list) and item and isinstance(item[0], dict)]
        is_ship = bool(lists) and "mmsi" in map(str.lower, fields)
        if is_ship:  # of its lists, only a track has reports, and one of port calls has none
            lists = [item for item in lists if _is_track(item, has_own_place=_has_place(fields))]
        if lists:
            names = [name for name in fields if zone_column([name]) == 0 or (is_ship and name.lower() in _OF_A_SHIP)]
            yield from _records(lists, {**shared, **{name: fields[name] for name in names}})
        else:
            yield {**shared, **fields}


def _is_track(records: list[Any], has_own_place: bool) -> bool:
    """Return whether a ship's list is of its reports. Beside a place of its own, only their speeds show that."""
    first = _flat(records[0])
    return _has_place(first) and not (has_own_place and {"speed", "sog"}.isdisjoint(map(str.lower, first)))


def _has_place(fields: Mapping[str, Any]) -> bool:
    return not _OF_A_PLACE.isdisjoint(map(str.lower, fields))


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """Merge a record with the objects within it.

    Where several have a field, such as a time or a name, the first that has a place counts, and then the outermost.
    """
    objects = [record]
    for each in objects:
        objects += [value for value in each.values() if isinstance(value, dict)]
    if len(objects) == 1:
        return record
    fields: dict[str, Any] = {}
    for each in [*islice(filter(_has_place, objects), 1), *objects]:
        for name, value in each.items():
            if name == "coordinates" and each.get("type") == "Point":
                fields = dict(zip(("lon", "lat"), value, strict=False)) | fields
            elif not isinstance(value, dict) and value not in ("Feature", "Point"):  # GeoJSON's own types
                fields.setdefault(name, value)
    if "MessageID" in fields and "time_utc" in fields:  # aisstream adds the last known place to every message
        fields = {"ShipType": fields.get("Type"), "Longitude": None, "Latitude": None} | fields
        return {name: value for name, value in fields.items() if name not in ("latitude", "longitude", "MessageType")}
    return fields
