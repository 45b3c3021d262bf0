"""Opening AIS files of any kind and compression, and streaming their reports."""

import io
import logging
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa

from sartorch.errors import InputError
from sartorch.io.ais.nmea import SENTENCE, nmea_reports
from sartorch.io.ais.reports import Reports, Spacing
from sartorch.io.ais.tables import NEEDED, Converter, csv_header, csv_reports, parquet_reports
from sartorch.io.files import walk
from sartorch.io.source import first_bytes, reading
from sartorch.io.text import PEEK_BYTES

log = logging.getLogger(__name__)

_CODECS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"BZh": "bz2"}
_SUFFIXES = (".csv", ".tsv", ".parquet", ".nmea", ".nm4", ".ais", ".log", ".zip", ".gz", ".zst", ".bz2")  # in a folder


def ais_files(paths: Sequence[Path]) -> list[Path]:
    """Return the files that are named and those in the named folders, and check that each starts as AIS does."""
    files = []
    for path in paths:
        found = [file for file in walk(path) if file.suffix.lower() in _SUFFIXES] if path.is_dir() else [path]
        if not found:
            raise InputError(f"The folder {path} holds no AIS files. Check the path.")
        files += found
    for file in files:
        converter = Converter()
        with reading(file):
            first = next(_reports(file, lambda time: 0, converter), None)
            if converter.faults and not _has_places(first):
                raise InputError(f"none of its first rows can be used. It has {converter.example}. Export it again.")
    return files


def stream_reports(file: Path, spacing: Spacing) -> Iterator[Reports]:
    """Yield a file's reports in batches. Those that ``spacing`` has no use for may be left out."""
    converter = Converter()
    with reading(file):
        yield from _reports(file, spacing, converter)
    if converter.faults:
        message = "%s: %d values in %d rows could not be read, such as %s. They are left out."
        log.warning(message, file, converter.faults, converter.rows, converter.example)


def _has_places(reports: Reports | None) -> bool:
    return reports is not None and bool(np.isfinite(reports.lon).any())


def _reports(file: Path, spacing: Spacing, converter: Converter) -> Iterator[Reports]:
    with ExitStack() as opened:
        signature = first_bytes(file, 4)
        if signature == b"PAR1":
            yield from parquet_reports(file, converter)
            return
        first_lines = []
        members = _members(file, signature, opened)
        for open_member in members:
            start = opened.enter_context(open_member()).read(PEEK_BYTES)
            stream = opened.enter_context(open_member())
            if header := csv_header(start):
                yield from csv_reports(stream, start, header, converter)
            elif SENTENCE.search(start):
                yield from nmea_reports(stream, spacing, converter)
            else:  # such as the README in a zip
                first_lines.append(start[:100].decode("utf-8", "replace").partition("\n")[0].strip())
        if len(first_lines) == len(members):
            raise InputError(
                f"it is neither NMEA nor a table with columns for {NEEDED}; it starts {''.join(first_lines[:1])!r}. "
                "Call them mmsi, timestamp, lon and lat."
            )


def _members(file: Path, signature: bytes, opened: ExitStack) -> list[Callable[[], IO[bytes]]]:
    """Return a function to open each file of a zip, or else one to open the file itself, decompressed."""
    if signature == b"PK\x03\x04":
        archive = opened.enter_context(zipfile.ZipFile(file))
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        return [partial(archive.open, name) for name in names]
    for mark, codec in _CODECS.items():
        if signature.startswith(mark):
            return [partial(_unpacking, file, codec)]
    return [lambda: file.open("rb")]


def _unpacking(file: Path, codec: str) -> IO[bytes]:
    return io.BufferedReader(pa.CompressedInputStream(file.open("rb"), codec))
