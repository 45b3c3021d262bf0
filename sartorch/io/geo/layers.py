"""Write a frame to a file, whole or not at all: CSV, GeoJSON, a layer of a GeoPackage, a shapefile or KML."""

import io
import json
import logging
import re
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing
from datetime import date, datetime, timedelta
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io import receipts
from sartorch.io.atomic import require_writable
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.frames import DataFrame, cells_of, rows_of, shapes_of, without_shapes
from sartorch.io.source import first_bytes, reading
from sartorch.io.tables import format_frame

log = logging.getLogger(__name__)

GEOJSON_ENDINGS = (".geojson", ".json")
OGR_DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".kml": "KML"}
SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
GEOPACKAGE_SIGNATURE = b"SQLite format 3"
_MARKS_OF_RESULTS = {"score", "error", "age_s", "dark", "dates_seen"}  # columns that only our results have
_LAYER_NAME = re.compile(r"(?!gpkg|sqlite)[^\W\d]\w*", re.IGNORECASE)
_SHAPEFILE_NAME = 10  # bytes at most in a column's name
_SHAPEFILE_TEXT = 254  # and in a cell
_FULL_NAMES = {name[:_SHAPEFILE_NAME]: name for name in ("label_score", "contrast_db", "ais_distance_m")}
_UTC = 100  # as GDAL counts zones, in quarters of an hour; 0 is no zone


class TimeText(str):
    """The ISO 8601 text of a layer's field of dates or times, which becomes such a field again in a GeoPackage."""


def full_column_name(name: str) -> str:
    """Restore the name of one of our columns that a shapefile has cut short."""
    return _FULL_NAMES.get(name, name)


def files_of(path: Path) -> list[Path]:
    """Return ``path`` and the files that its format puts beside it."""
    in_same_case = str.upper if path.suffix.isupper() else str.lower
    parts = SHAPEFILE_PARTS if path.suffix.lower() == ".shp" else ()
    return [path, *(path.with_suffix(in_same_case(ending)) for ending in parts)]


def beside(output: Path | None, word: str, ending: str | None = None) -> Path | None:
    """Name a second output, such as ``ships_unseen.csv`` beside ``ships.csv``. A pipe or a device has none."""
    if output is None or not receipts.is_stored(output):
        return None
    return output.with_name(f"{output.stem}_{word}{ending or output.suffix}")


def needs_map(output: Path) -> bool:
    """Tell whether an output's format needs a georeference, and refuse an output that cannot be written."""
    require_writable(output)
    ending = output.suffix.lower()
    # The latest changes to an open GeoPackage lie in a journal beside it, and would be lost.
    if ending == ".gpkg" and any(Path(f"{output.resolve()}-{each}").exists() for each in ("wal", "journal")):
        raise InputError(f"Cannot write {output}: another program has it open. Close it there, or choose another name.")
    if ending not in (".csv", ".txt", "", *GEOJSON_ENDINGS, *OGR_DRIVERS):
        raise InputError(f"Cannot write {output}: its ending is unknown. Use .csv, .geojson, .gpkg, .shp or .kml.")
    return ending in (*GEOJSON_ENDINGS, *OGR_DRIVERS)


def require_replaceable(*outputs: Path | None) -> None:
    """Refuse, before any work, an output that would replace a table or a layer that a person has edited."""
    for path in filter(None, outputs):
        if not _is_geopackage(path):
            receipts.require_unedited(files_of(path))
        elif _columns(path, layer := _own_layer(path)) and not is_unedited_result(path):
            raise receipts.edited_error(path, f"its layer {layer}")


def is_unedited_result(path: Path) -> bool:
    """Tell whether a file, or our layer in a GeoPackage, is as sartorch wrote it."""
    if not _is_geopackage(path):
        return receipts.is_unedited(files_of(path))
    layer = _own_layer(path)
    return bool(_columns(path, layer)) and receipts.digests_of(path).get(layer) == _digest(path, layer)


def write_frame(frame: DataFrame, path: Path, searched: receipts.Searched | None = None) -> None:
    """Write a frame in the format of the path's ending, in place of an earlier result only if that is unedited.

    Args:
        frame: The rows.
        path: The file to write. A GeoPackage that exists keeps its other layers.
        searched: What the search that found the rows looked at, which training needs to know.
    """
    is_map = needs_map(path)
    if is_map and len(frame) and all(shape is None for shape in shapes_of(frame)):
        raise InputError(f"Cannot write {path}: its rows have no place on the map. Write a .csv.")
    require_replaceable(path)
    if is_map and searched and any(searched.values()):
        frame = frame.assign(searched=receipts.stamp_of(searched))
    try:
        with tempfile.TemporaryDirectory(prefix="sartorch-") as folder:
            contents, digests = _drafted(frame, path, Path(folder))
            receipts.write_with_receipt(contents, receipts.Receipt(digests, searched))
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"Cannot write {path}: {error}. Set TMPDIR to a folder with room, or write a .csv; what was there is "
            "unchanged."
        ) from error


def frame_csv(frame: DataFrame) -> bytes:
    """Serialise the attributes as CSV."""
    return format_frame(without_shapes(frame))


def _drafted(frame: DataFrame, path: Path, folder: Path) -> tuple[dict[Path, Any], dict[str, str]]:
    """Return the content of each of an output's files, as bytes or a draft, and the digests for its receipt.

    OGR does not report every failed write, so its files are drafted in ``folder`` and read back.
    """
    ending = path.suffix.lower()
    if ending not in (".gpkg", ".shp"):
        content = _serialised(frame, path)
        return {path: content}, {receipts.WHOLE: receipts.digest_of([content])}
    import pyogrio.raw

    layer = _own_layer(path)
    draft = folder / f"{layer if ending == '.shp' else 'draft'}{ending}"
    if _is_geopackage(path):
        shutil.copyfile(path, draft)
        pyogrio.list_layers(draft)  # raises if OGR cannot open it, and would so write a new file in its place
    _write_with_ogr(frame, str(draft), OGR_DRIVERS[ending], layer)
    about, _, shapes, values = pyogrio.raw.read(draft, layer=layer)
    has_shapes = [shape is None for shape in shapes] == [shape is None for shape in shapes_of(frame)]
    has_index = ending == ".shp" or pyogrio.read_info(draft, layer)["capabilities"]["fast_spatial_filter"]
    has_files = all(file.stat().st_size for file in files_of(draft))
    if not (has_shapes and has_index and has_files and about["crs"] == WGS84 and len(values)):
        raise OSError("its draft was cut short")
    contents = dict(zip(files_of(path), files_of(draft), strict=True))
    if ending == ".gpkg":
        return contents, {layer: _digest(draft, layer)}
    return contents, {receipts.WHOLE: receipts.digest_of(contents.values())}


def _serialised(frame: DataFrame, path: Path) -> bytes:
    """Serialise a frame as KML, GeoJSON or CSV, as the path's ending says."""
    if path.suffix.lower() == ".kml":
        _write_with_ogr(frame, buffer := io.BytesIO(), "KML", _own_layer(path))
        return buffer.getvalue()
    if path.suffix.lower() not in GEOJSON_ENDINGS:
        return frame_csv(frame)
    features = [
        {"type": "Feature", "geometry": None if shape is None else shape.__geo_interface__, "properties": row}
        for shape, row in zip(shapes_of(frame), rows_of(frame), strict=True)
    ]
    return (json.dumps({"type": "FeatureCollection", "features": features}, default=str) + "\n").encode()


def _is_geopackage(path: Path) -> bool:
    is_there = path.suffix.lower() == ".gpkg" and path.is_file()
    return is_there and first_bytes(path, len(GEOPACKAGE_SIGNATURE)) == GEOPACKAGE_SIGNATURE


def _own_layer(path: Path) -> str:
    """Name our layer as its file is, or longer if a GeoPackage has a table of that name that was never a result."""
    layer = path.stem if _LAYER_NAME.fullmatch(path.stem) and path.suffix.lower() != ".shp" else "found"
    written = receipts.digests_of(path)
    while _is_geopackage(path) and layer not in written and (columns := _columns(path, layer)):
        if _MARKS_OF_RESULTS.intersection(columns):
            break
        layer += "_found"
    return layer


def _digest(path: Path, layer: str) -> str:
    """Hash the columns and the rows of a GeoPackage's layer. Other layers and styles have no part in it."""
    rows = chain([_columns(path, layer)], _query(path, f'SELECT * FROM "{layer}"'))
    return receipts.digest_of(repr(row).encode() for row in rows)


def _columns(path: Path, table: str) -> list[str]:
    """Return the names of a table's columns; none if the GeoPackage has no such table."""
    return [name for [name] in _query(path, "SELECT name FROM pragma_table_info(?)", table)]


def _query(path: Path, statement: str, *values: str) -> Iterator[tuple[Any, ...]]:
    with reading(path), closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as database:
        yield from database.execute(statement, values)


def _write_with_ogr(frame: DataFrame, target: Any, driver: str, layer: str) -> None:
    """Write a frame as a layer. ``GeoDataFrame.to_file`` would make text of dates and of numbers held as objects."""
    import pyogrio.raw
    import shapely

    is_shapefile = driver == "ESRI Shapefile"
    cells = cells_of(frame)
    fields: dict[str, np.ndarray] = {}
    zones = {}
    for (title, values), dtype in zip(cells.items(), without_shapes(frame).dtypes, strict=True):
        name = _free_name(title, fields, _SHAPEFILE_NAME if is_shapefile else None)
        filled = [value for value in values if value is not None]
        if driver == "GPKG" and filled and all(isinstance(value, TimeText | date) for value in filled):
            fields[name], zones[name] = _times(values)
        else:
            fields[name] = _field(values, dtype)
        if is_shapefile and any(len(text.encode()) > _SHAPEFILE_TEXT for text in fields[name] if isinstance(text, str)):
            raise InputError(f"A shapefile would cut the text in {name} to {_SHAPEFILE_TEXT} bytes. Write a .gpkg.")
    names = zip(cells, fields, strict=True)
    if changed := [f"{title} as {name}" for title, name in names if title not in (name, full_column_name(name))]:
        log.warning("This format cannot hold every column's name, and has %s.", ", ".join(changed))
    # A GeoPackage has two columns of its own, which must not take the place of the frame's.
    own_columns = {"FID": _free_name("fid", fields), "GEOMETRY_NAME": _free_name("geom", fields)}
    kinds = {shape.geom_type for shape in shapes_of(frame) if shape is not None}
    are_mixed = len({kind.removeprefix("Multi") for kind in kinds}) > 1
    kind = "Unknown" if are_mixed else max(kinds, key=len, default="Polygon")
    pyogrio.raw.write(
        target,
        shapely.to_wkb(shapes_of(frame)),
        list(fields.values()),
        list(fields),
        [np.array([value is None for value in values], bool) for values in cells.values()],
        layer=layer,
        driver=driver,
        geometry_type=kind,
        promote_to_multi=kind.startswith("Multi"),
        crs=WGS84,
        gdal_tz_offsets=zones,
        layer_options=own_columns if driver == "GPKG" else None,
        dataset_options={"NameField": "label"} if driver == "KML" else None,
    )


def _free_name(wanted: str, fields: dict[str, Any], most_bytes: int | None = None) -> str:
    """Return ``wanted``, cut to ``most_bytes`` and numbered if a field has that name. OGR ignores their case."""
    taken = {name.casefold() for name in fields}
    endings = ["", *(f"_{number}" for number in range(2, len(taken) + 2))]
    names = (wanted.encode()[: most_bytes and most_bytes - len(end)].decode(errors="ignore") + end for end in endings)
    return next(name for name in names if name.casefold() not in taken)


def _times(values: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return a column of dates or times as local times, and their zones."""
    moments = [value and datetime.fromisoformat(str(value)) for value in values]
    offsets = [moment.utcoffset() if moment else None for moment in moments]
    unit = "ms" if any(":" in str(value) for value in values) else "D"
    return (
        np.array([moment and moment.replace(tzinfo=None) for moment in moments], f"datetime64[{unit}]"),
        np.array([0 if offset is None else _UTC + offset // timedelta(minutes=15) for offset in offsets]),
    )


def _field(values: list[Any], dtype: Any) -> np.ndarray:
    """Convert a column to an array for OGR. A column of objects takes the type of its values, or else is text."""
    kind = {"b": bool, "i": int, "u": int, "f": float}.get(dtype.kind)
    types = {type(value) for value in values if value is not None}
    if kind is None and types in ({bool}, {int}, {float}, {int, float}):
        kind = float if float in types else types.pop()
    limit = 2**53 if kind is float else 2**63
    if kind is not None and all(abs(value) < limit for value in values if isinstance(value, int)):
        return np.array([0 if value is None else value for value in values], dtype=kind)
    return np.array([None if value is None else _text(value) for value in values], dtype=object)


def _text(value: Any) -> str:
    text = json.dumps(value, default=str, ensure_ascii=False) if isinstance(value, list | dict) else str(value)
    return text.encode("utf-8", "replace").decode()  # a file's name may hold bytes that are not UTF-8
