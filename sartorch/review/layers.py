"""A layer of detections as a ``Store``: GeoJSON, a GeoPackage or a shapefile, of which all else stays as it is."""

import codecs
import json
import shutil
import sqlite3
import struct
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.atomic import write_file, write_files
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.frames import DataFrame, frame_of, shapes_of, with_shapes
from sartorch.io.geo.layers import files_of, full_column_name, needs_map
from sartorch.io.geo.vectors import features_in, read_vectors
from sartorch.io.labels.records import layers_of_targets
from sartorch.io.source import reading
from sartorch.io.text import column_name, read_text
from sartorch.review.answers import Row, Store, UnstorableError

SHAPE = ""  #: the column of a new row that holds its shape, in WGS 84
_SPATIAL_INDEXES = (".qix", ".sbn", ".sbx")  # of a shapefile
_DBF_FIELD = struct.Struct("<11sc4xB15x")  # its name, type and width
_DBF_WIDTH = 40  # bytes of a new field; a longer answer widens it
_DBF_WIDEST = 254


def store_for(path: Path) -> type[Store]:
    """Return what edits a layer with this ending."""
    ending = path.suffix.lower()
    if ending == ".zip":
        raise InputError(f"Verdicts cannot be written into {path}. Unpack it, and give the shapefile.")
    stores: dict[str, type[Store]] = {".gpkg": GeoPackage, ".shp": Shapefile}
    return stores.get(ending, GeoJson)


class _Layer(Store):
    """What the formats share. A feature's line is its number from 1, over all the layers that hold targets."""

    def _read(self, table: DataFrame, encoding: str | None) -> None:
        self.layers = layers_of_targets(read_vectors(self.path, encoding=encoding), self.path)

    @staticmethod
    def stamp_of(path: Path) -> Any:
        with reading(path):
            states = [file.stat() for file in files_of(path) if file == path or file.exists()]
        return [(state.st_ino, state.st_size, state.st_mtime_ns) for state in states]

    def _shape_of(self, row: Row) -> Any:
        """Return a new row's shape in the CRS of the first layer, which takes it."""
        crs = next(iter(self.layers.values())).crs
        return shapes_of(with_shapes(frame_of({}), [row.get(SHAPE)], WGS84).to_crs(crs))[0]

    def _not_text(self, column: str) -> InputError:
        return UnstorableError(
            f"The field {column} of {self.path} cannot hold text. Rename it, or make it a text field."
        )


def _title_of(column: str, titles: Any) -> str:
    """Return a column's title as the layer spells it."""
    return next((title for title in titles if column_name(title) == column), column)


class GeoJson(_Layer):
    """The parsed text of a GeoJSON file."""

    def _read(self, table: DataFrame, encoding: str | None) -> None:
        super()._read(table, encoding)
        self.content = json.loads(read_text(self.path, encoding))
        self.features = list(features_in(self.content))
        outer = self.content if self.content["type"] == "FeatureCollection" else {"type": "FeatureCollection"}
        self.content = outer | {"features": list(self.features)}
        self.titles = list(next(iter(self.layers.values())).columns)

    @contextmanager
    def editing(self) -> Iterator[None]:
        yield
        write_file(self.path, (json.dumps(self.content) + "\n").encode())
        self.stamp = self.stamp_of(self.path)

    def set(self, line: int, column: str, value: str) -> None:
        feature = self.features[line - 1]
        feature["properties"] = (feature.get("properties") or {}) | {_title_of(column, self.titles): value or None}

    def append(self, row: Row) -> int:
        shape = self._shape_of(row)
        properties = {title: value for title, value in row.items() if title != SHAPE and value != ""}
        feature = {"type": "Feature", "geometry": shape and shape.__geo_interface__, "properties": properties}
        self.content["features"].append(feature)
        self.features.append(feature)
        return len(self.features)

    def remove(self, line: int) -> None:
        self.content["features"] = [each for each in self.content["features"] if each is not self.features[line - 1]]


class _OgrLayer(_Layer):
    """A layer that is edited in a copy of its files, which then take their place."""

    draft: Path

    @contextmanager
    def _drafting(self) -> Iterator[None]:
        needs_map(self.path)  # it refuses a GeoPackage that a GIS is editing
        try:
            with tempfile.TemporaryDirectory(prefix="sartorch-") as folder:
                self.draft = Path(folder) / self.path.name
                for file in filter(Path.exists, files_of(self.path)):
                    shutil.copyfile(file, Path(folder) / file.name)
                yield
        except (OSError, RuntimeError, sqlite3.Error) as error:
            raise InputError(f"Cannot write {self.path}: {error}. What was there is unchanged.") from error
        self.stamp = self.stamp_of(self.path)

    def _append_with_ogr(self, row: Row) -> None:
        """Add a feature to the draft's first layer. OGR converts text to the type of each field."""
        import pyogrio.raw
        import shapely

        layer = next(iter(self.layers))
        about = pyogrio.read_info(self.draft, layer)
        values = [row.get(full_column_name(field)) for field in about["fields"]]
        cells = [None if each in (None, "") else str(int(each) if type(each) is bool else each) for each in values]
        pyogrio.raw.write(
            str(self.draft),
            shapely.to_wkb([self._shape_of(row)]),
            [np.array([cell], object) for cell in cells],
            about["fields"],
            layer=layer,
            geometry_type=about["geometry_type"],
            promote_to_multi=about["geometry_type"].startswith("Multi"),
            crs=about["crs"] or WGS84,
            append=True,
        )


class GeoPackage(_OgrLayer):
    """The layers of targets in a GeoPackage, which are edited in SQL."""

    def _read(self, table: DataFrame, encoding: str | None) -> None:
        super()._read(table, encoding)
        self.features: list[tuple[str, int]] = []  # each one's layer and key

    @contextmanager
    def editing(self) -> Iterator[None]:
        with self._drafting():
            with closing(sqlite3.connect(self.draft, isolation_level=None)) as self.database:
                self.database.execute("PRAGMA synchronous = OFF")  # the draft goes to the disk when it is moved in
                # The triggers of the spatial index name these, and call them only if a shape or a key changes.
                for name in ("IsEmpty", "MinX", "MaxX", "MinY", "MaxY"):
                    self.database.create_function(f"ST_{name}", 1, lambda shape: None)
                self.features = self.features or [(layer, key) for layer in self.layers for key in self._keys(layer)]
                yield
            write_files({self.path: self.draft})

    def _keys(self, layer: str) -> list[int]:
        return [key for [key] in self.database.execute(f"SELECT rowid FROM {_quoted(layer)} ORDER BY rowid").fetchall()]

    def set(self, line: int, column: str, value: str) -> None:
        layer, key = self.features[line - 1]
        types = dict(self.database.execute("SELECT name, type FROM pragma_table_info(?)", [layer]).fetchall())
        title = _title_of(column, types)
        if title not in types:
            self.database.execute(f"ALTER TABLE {_quoted(layer)} ADD COLUMN {_quoted(title)} TEXT")
        elif not types[title].upper().startswith("TEXT"):
            raise self._not_text(title)
        self.database.execute(f"UPDATE {_quoted(layer)} SET {_quoted(title)} = ? WHERE rowid = ?", [value or None, key])

    def append(self, row: Row) -> int:
        self._append_with_ogr(row)
        layer = next(iter(self.layers))
        self.features.append((layer, self._keys(layer)[-1]))
        return len(self.features)

    def remove(self, line: int) -> None:
        layer, key = self.features[line - 1]
        self.database.execute(f"DELETE FROM {_quoted(layer)} WHERE rowid = ?", [key])


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class Shapefile(_OgrLayer):
    """A shapefile. An answer changes its dBASE table alone, so that one file is replaced."""

    def _read(self, table: DataFrame, encoding: str | None) -> None:
        super()._read(table, encoding)
        _, _, dbf, _, cpg = files_of(self.path)
        self.codec = "ascii"
        with suppress(OSError, LookupError, ValueError):
            self.codec = codecs.lookup(cpg.read_text("ascii").strip()).name
        with reading(dbf):
            self.dbase = _Dbase(dbf.read_bytes())
        kept = [number for number, record in enumerate(self.dbase.records) if not record.startswith(b"*")]
        self.numbers = kept[: len(table)]  # of each feature's record

    @contextmanager
    def editing(self) -> Iterator[None]:
        with self._drafting():
            count = len(self.numbers)
            yield
            (shp, shx, dbf, *_), (new_shp, new_shx, *_) = files_of(self.path), files_of(self.draft)
            if len(self.numbers) == count:
                write_file(dbf, self.dbase.data())
            else:
                for ending in _SPATIAL_INDEXES:  # they would hide the new shape
                    self.path.with_suffix(ending).unlink(missing_ok=True)
                write_files({shp: new_shp, dbf: self.dbase.data(), shx: new_shx})  # a shape counts once in the last

    def encode(self, text: str) -> bytes:
        if len(data := super().encode(text)) > _DBF_WIDEST:
            raise UnstorableError(f"A shapefile holds {_DBF_WIDEST} bytes in a cell. Choose a shorter name.")
        return data

    def set(self, line: int, column: str, value: str) -> None:
        title = _title_of(column, self.dbase.types())
        if self.dbase.types().get(title, b"C") != b"C":
            raise self._not_text(title)
        self.dbase.set(self.numbers[line - 1], title, self.encode(value))

    def append(self, row: Row) -> int:
        import pyogrio

        dbf = files_of(self.draft)[2]
        dbf.write_bytes(self.dbase.data())
        self._append_with_ogr(row)
        self.dbase = _Dbase(dbf.read_bytes())
        self.numbers.append(pyogrio.read_info(self.draft)["features"] - 1)
        return len(self.numbers)

    def remove(self, line: int) -> None:
        number = self.numbers[line - 1]
        self.dbase.records[number] = b"*" + self.dbase.records[number][1:]  # dBASE's flag of a deleted record


class _Dbase:
    """A dBASE table: a header, a description of each field, and records of one length that start with a flag."""

    def __init__(self, data: bytes) -> None:
        count, start, length = struct.unpack_from("<IHH", data, 4)
        self.header = data[:32]
        end = next(place for place in range(32, start, 32) if data[place] == ord("\r"))
        self.fields = [data[place : place + 32] for place in range(32, end, 32)]
        self.records = [data[place : place + length] for place in range(start, start + count * length, length)]

    def types(self) -> dict[str, bytes]:
        """Return the letter of each field's type, by its name."""
        described = map(_DBF_FIELD.unpack, self.fields)
        return {name.partition(b"\0")[0].decode("latin-1"): kind for name, kind, _ in described}

    def set(self, number: int, title: str, text: bytes) -> None:
        """Set a record's text, in a field that is added or widened as it needs."""
        if title not in self.types():
            self.fields.append(_DBF_FIELD.pack(title.encode("latin-1"), b"C", 0))
        place = list(self.types()).index(title)
        *before, width = (_DBF_FIELD.unpack(field)[2] for field in self.fields[: place + 1])
        start = 1 + sum(before)
        if width < max(1, len(text)):
            end, width = start + width, max(_DBF_WIDTH, len(text))
            self.fields[place] = _DBF_FIELD.pack(title.encode("latin-1"), b"C", width)
            self.records = [record[:end].ljust(start + width) + record[end:] for record in self.records]
        record = self.records[number]
        self.records[number] = record[:start] + text.ljust(width) + record[start + width :]

    def data(self) -> bytes:
        """Return the file's bytes."""
        sizes = struct.pack("<IHH", len(self.records), 32 * len(self.fields) + 33, len(self.records[0]))
        return b"".join([self.header[:4], sizes, self.header[12:], *self.fields, b"\r", *self.records, b"\x1a"])
