"""AIS in JSON: finding the records within a service's wrappers, and flattening each to a row."""

import json
from collections.abc import Iterator, Mapping
from itertools import chain, islice
from typing import IO, Any

from sartorch.errors import InputError
from sartorch.io.ais.columns import Converter, as_text
from sartorch.io.ais.reports import Reports, Spacing, Tally
from sartorch.io.text import MAX_JSON_BYTES
from sartorch.io.zones import zone_column

_BATCH_ROWS = 1 << 16
_OF_A_PLACE = {"lat", "latitude", "geometry", "coordinates"}
_OF_A_SHIP = {"mmsi", "name", "imo", "length"}  # what a track's points take from the object around them


def json_reports(text: IO[str], spacing: Spacing, tally: Tally) -> Iterator[Reports]:
    """Yield the reports in JSON: one document with a list of records, or a record on each line."""
    rows = (row for value in _values(text, tally) for row in _rows(value, {}))
    converter, titles = None, dict[str, None]()
    while batch := list(islice(rows, _BATCH_ROWS)):
        known = len(titles)
        titles |= dict.fromkeys(chain.from_iterable(batch))
        if converter is None or len(titles) > known:
            converter = Converter(list(titles), spacing, tally)
        used = {key: list(titles)[place] for key, place in converter.places.items()}
        yield converter.reports({key: as_text(row.get(title) for row in batch) for key, title in used.items()})


def _values(text: IO[str], tally: Tally) -> Iterator[Any]:
    """Yield the value on each line, if the first line has a whole one; and else the whole document."""
    first = text.readline(MAX_JSON_BYTES + 1)
    if len(first) > MAX_JSON_BYTES or not first.rstrip().endswith(("}", "]")):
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


def _rows(value: Any, shared: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the records in a value's lists, within any wrappers such as ``{"data": [...]}``, with ``shared`` fields."""
    if isinstance(value, list):
        lists = [item for item in value if isinstance(item, list)]  # AISHub puts a summary before its list
        for item in lists or value:
            yield from _rows(item, shared)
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
            yield from _rows(lists, {**shared, **{name: fields[name] for name in names}})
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
