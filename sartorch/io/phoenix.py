"""Raw MSTAR files: a text header, then blocks of magnitude and phase."""

import hashlib
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.source import Source, band_index

MAGIC = b"[PhoenixHeaderVer"


def read_header(path: Path) -> dict[str, str]:
    """The header's fields, as text."""
    with path.open("rb") as file:
        text, end, _ = file.read(1 << 14).partition(b"[EndofPhoenixHeader]")
    if not end:
        raise InputError("its Phoenix header has no end, so the file is truncated. Copy it again.")
    fields = (line.partition("=") for line in text.decode("latin-1").splitlines())
    return {name.strip(): value.strip() for name, equals, value in fields if equals}


def describe(header: dict[str, str]) -> dict[str, Any]:
    """The label, serial and angles that the header gives."""
    found = {
        "label": header.get("TargetType") or None,
        "serial": header.get("TargetSerNum") or None,
        "depression": _number(header, "DesiredDepression") or _number(header, "MeasuredDepression"),
        "azimuth": _number(header, "TargetAz"),
    }
    return {name: value for name, value in found.items() if value is not None}


def open_phoenix(path: Path, band: int | None) -> Source:
    """Open a chip (float32) or a full scene (uint16 after a second, native header)."""
    header = read_header(path)
    band_index(band, 1, [])
    length, rows, columns = (_size(header, name) for name in ("PhoenixHeaderLength", "NumberOfRows", "NumberOfColumns"))
    native = max(0, int(_number(header, "native_header_length") or 0))
    dtype = np.dtype(">u2" if native else ">f4")
    needed, size = length + native + 2 * rows * columns * dtype.itemsize, path.stat().st_size
    if size < needed:
        raise InputError(
            f"it is truncated: {rows} × {columns} pixels need {needed:,} bytes, and it has {size:,}. Copy it again."
        )
    blocks = np.memmap(path, dtype, "r", length + native, (2, rows, columns))
    checksum = header.get("Chip_MD5_CheckSum", "").lower()
    notes = []
    if not native and len(checksum) == 32 and hashlib.md5(blocks.data, usedforsecurity=False).hexdigest() != checksum:
        notes.append("its pixels do not match Chip_MD5_CheckSum. Unless you edited them, copy the file again.")
    metadata = describe(header)
    spacing = _number(header, "RangePixelSpacing"), _number(header, "CrossRangePixelSpacing")
    if all(spacing):
        metadata["resolution"] = spacing
    kind = "MSTAR scene" if native else "MSTAR chip"
    return Source(kind, (rows, columns), lambda r, c: blocks[0, r, c], 1, "amplitude", metadata, notes)


def _number(header: dict[str, str], name: str) -> float | None:
    """The number that a value starts with; values may be empty or carry a unit."""
    match = re.match(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", header.get(name, ""))
    return float(match[0]) if match and math.isfinite(float(match[0])) else None


def _size(header: dict[str, str], name: str) -> int:
    value = _number(header, name)
    if value is None or value < 1 or not value.is_integer():
        raise InputError(f"its Phoenix header gives {name} as {header.get(name)!r}. Copy the file again.")
    return int(value)
