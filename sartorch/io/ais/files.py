"""Opening AIS files of any kind and compression, and streaming their reports."""

import bz2
import gzip
import io
import logging
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any, TextIO

import numpy as np
import pyarrow as pa

from sartorch.errors import InputError
from sartorch.io.ais import tables
from sartorch.io.ais.columns import NEEDED
from sartorch.io.ais.nmea import SENTENCE, nmea_reports
from sartorch.io.ais.reports import Reports, Spacing, Tally, as_identity, joined
from sartorch.io.files import walk
from sartorch.io.geo.layers import SHAPEFILE_PARTS
from sartorch.io.geo.vectors import read_vectors
from sartorch.io.source import reading
from sartorch.io.text import PEEK_BYTES, decode_start, encoding_of

log = logging.getLogger(__name__)

_Reader = Callable[[Spacing, Tally], Iterator[Reports]]

_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\x28\xb5\x2f\xfd": partial(pa.CompressedInputStream, compression="zstd"),
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MOST_NESTED = 4  # archives and compressions around a table
_HIDDEN = re.compile(r"(^|/)(__MACOSX|\.[^./])")
_SPREADSHEETS = (".xlsx", ".xls", ".ods")
#: In a folder or an archive, a file with such an ending must be AIS. Any other is passed over if it is not.
_OF_DATA = (".csv", ".tsv", ".parquet", ".nmea", ".nm4", ".ais", ".7z", ".rar", *_SPREADSHEETS)
_LAYERS = (".gpkg", ".shp", ".geojson")


def ais_files(paths: Sequence[Path]) -> list[Path]:
    """Return the files of AIS that are named or lie in the named folders, and check the start of each.

    The other files and members of archives are named in a warning.
    """
    files = []
    for path in paths:
        others: list[str] = []
        found = [file for file in _listed(path) if _is_ais(file, file == path, others)]
        if not found:
            raise InputError(f"The folder {path} holds no AIS files. Check the path.")
        if others:
            log.warning("%s: passed over %d files that are not AIS, such as %s.", path, len(others), others[0])
        files += found
    return files


def stream_reports(file: Path, spacing: Spacing) -> Iterator[Reports]:
    """Yield a file's reports in batches. Those that ``spacing`` has no use for may be left out."""
    for name, reader in _parts(file):
        if not isinstance(reader, str):
            tally = Tally()
            with reading(Path(name)):
                yield from reader(spacing, tally)
                tally.check()
            tally.log(name)


def _listed(path: Path) -> list[Path]:
    """Return a folder's files, without hidden ones and those that belong to a shapefile; or else the path itself."""
    if not path.is_dir():
        return [path]
    files = [file for file in walk(path) if not file.name.startswith(".")]
    shapefiles = [file for file in files if file.suffix.lower() == ".shp"]
    sidecars = {file.with_suffix(ending) for file in shapefiles for ending in SHAPEFILE_PARTS}
    return [file for file in files if file not in sidecars]


def _is_ais(file: Path, is_named: bool, others: list[str]) -> bool:
    """Return whether a file holds AIS, and refuse it if it should and cannot be read. ``others`` gains the rest."""
    has_reports = False
    refusal = InputError(f"Cannot read {file}: it is an empty archive. Copy it again.")
    for name, reader in _parts(file):
        if isinstance(reader, str):
            refusal = InputError(f"Cannot read {name}: {reader}")
            if set(_OF_DATA).intersection(Path(name.lower()).suffixes[-2:]):
                raise refusal
            others.append(name)
            continue
        tally = Tally()
        with reading(Path(name)):
            first = joined(list(islice(reader(lambda time: 0, tally), 1)))
            tally.check()
            named = map(as_identity, filter(None, first.particulars))
            if len(first.mmsi) and np.isnan([first.lon, first.length]).all() and not any(map(any, named)):
                raise InputError("none of its first reports has a position. Check its longitudes and latitudes.")
        has_reports = True
    if is_named and not has_reports:
        raise refusal
    return has_reports


def _parts(file: Path) -> Iterator[tuple[str, _Reader | str]]:
    """Yield the name of a file or of each of its members, with its reader or else the reason that it has none.

    A reader can be used until the next is asked for.
    """
    with reading(file), file.open("rb") as stream:
        if file.suffix.lower() not in _LAYERS and not _is_zipped_shapefile(file):
            yield from _within(str(file), stream, _MOST_NESTED)
            return
    layers = read_vectors(file)
    if any(map(tables.is_ais_layer, layers.values())):
        yield str(file), partial(tables.layer_reports, list(layers.values()))
    else:
        yield str(file), "it has no layer of points with an MMSI and a time. Call those columns mmsi and timestamp."


def _is_zipped_shapefile(file: Path) -> bool:
    if file.suffix.lower() != ".zip":
        return False
    with zipfile.ZipFile(file) as archive:
        endings = {Path(name).suffix.lower() for name in archive.namelist()}
    return ".shp" in endings and endings.isdisjoint(_OF_DATA)


def _within(name: str, raw: Any, depth: int) -> Iterator[tuple[str, _Reader | str]]:
    """Unpack a stream as its first bytes say, and yield its parts."""
    if depth < 0:
        raise InputError(f"it has over {_MOST_NESTED} archives within one another. Unpack it.")
    with io.BufferedReader(raw, PEEK_BYTES) as stream:
        start = stream.peek(PEEK_BYTES)
        if unpack := next((unpack for mark, unpack in _UNPACKERS.items() if start.startswith(mark)), None):
            yield from _within(name, unpack(stream), depth - 1)
        elif start.startswith(b"PK\x03\x04") and not name.lower().endswith(_SPREADSHEETS):
            with zipfile.ZipFile(stream) as zipped:
                for entry in zipped.infolist():
                    if not entry.is_dir() and not _HIDDEN.search(entry.filename):
                        yield from _within(f"{name}/{entry.filename}", zipped.open(entry), depth - 1)
        elif start[257:262] == b"ustar":
            with tarfile.open(fileobj=stream, mode="r:") as tarred:
                for member in tarred:
                    if member.isfile() and not _HIDDEN.search(member.name):
                        yield from _within(f"{name}/{member.name}", tarred.extractfile(member), depth - 1)
        else:
            # AIS's own text is ASCII, so another encoding can only cost a letter that a vendor put in a name.
            with io.TextIOWrapper(stream, encoding_of(start), "replace") as text:
                yield name, _reader(text, start)


def _reader(text: TextIO, start: bytes) -> _Reader | str:
    """Return the reader for a stream that starts with these bytes, or else the reason that it has none."""
    if start.startswith(b"PAR1"):
        return partial(tables.parquet_reports, text.buffer)
    first_text = decode_start(start)
    if re.match(r'\s*(\[\s*)*\{\s*"', first_text) and re.search(r'(?i)"(mmsi|ssvid|seg_id)"\s*:', first_text):
        return partial(tables.json_reports, text)
    if header := tables.csv_header(first_text):
        return partial(tables.csv_reports, text, header)
    if SENTENCE.search(first_text):
        return partial(nmea_reports, text)
    if "\0" in first_text:
        return "AIS is not read from this kind of file, nor from a layer in an archive. Unpack it, or save it as CSV."
    first_line = first_text.strip().partition("\n")[0][:100]
    return (
        f"it is neither NMEA nor a table with columns for {NEEDED}; it starts {first_line!r}. "
        "Call them mmsi, timestamp, lon and lat, in a first line of their own if the header is missing."
    )
