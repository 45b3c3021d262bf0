"""Raw MSTAR files: a text header, then blocks of magnitude and phase."""

import hashlib
import math
import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.source import BandChoice, Format, Source, first_bytes, first_recognising, starts_with

_BLOCKS = 2  # all the magnitudes, then all the phases
_DISC_NAME = re.compile(r".*hb\d+\.\d+", re.IGNORECASE)  # such as HB03787.000
_LEADING_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def read_header(path: Path) -> dict[str, str]:
    """Return the fields of a Phoenix header, as text."""
    text, end, _ = first_bytes(path, 1 << 14).partition(b"[EndofPhoenixHeader]")  # a chip's has about 2000 bytes
    if not end:
        raise InputError("its Phoenix header has no end, so the file is truncated. Copy it again.")
    fields = (line.partition("=") for line in text.decode("latin-1").splitlines())
    return {name.strip(): value.strip() for name, equals, value in fields if equals}


def _facts(header: dict[str, str]) -> dict[str, Any]:
    """Return the label, serial and angles that a header gives."""
    found = {
        "label": header.get("TargetType") or None,
        "serial": header.get("TargetSerNum") or None,
        "depression": _number(header, "DesiredDepression") or _number(header, "MeasuredDepression"),
        "azimuth": _number(header, "TargetAz"),
    }
    return {name: value for name, value in found.items() if value is not None}


def open_phoenix(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Open a chip (float32) or a full scene (uint16 after a second, native header)."""
    header = read_header(path)
    start, rows, columns = (_size(header, name) for name in ("PhoenixHeaderLength", "NumberOfRows", "NumberOfColumns"))
    native_length = max(0, int(_number(header, "native_header_length") or 0))
    is_scene = native_length > 0
    dtype = np.dtype(">u2" if is_scene else ">f4")

    start += native_length
    needed = start + _BLOCKS * rows * columns * dtype.itemsize
    size = path.stat().st_size
    if size < needed:
        raise InputError(
            f"it is truncated: {rows} × {columns} pixels need {needed:,} bytes, and it has {size:,}. Copy it again."
        )
    blocks = np.memmap(path, dtype, mode="r", offset=start, shape=(_BLOCKS, rows, columns))
    magnitude, phase = blocks

    notes = []
    md5 = header.get("Chip_MD5_CheckSum", "").lower()
    if not is_scene and len(md5) == 32 and hashlib.md5(blocks.data, usedforsecurity=False).hexdigest() != md5:
        notes.append("its pixels do not match Chip_MD5_CheckSum. Unless you edited them, copy the file again.")
    gain = _count_amplitude(header) if is_scene else None
    if is_scene and gain is None:
        notes.append("its header has no SensorCalibrationFactor, so it is read as counts, and not on the chips' scale.")
    metadata = _facts(header)
    spacing = (_number(header, "RangePixelSpacing"), _number(header, "CrossRangePixelSpacing"))
    if all(spacing):
        metadata["resolution"] = spacing

    def amplitude(rows: slice, columns: slice) -> np.ndarray:
        return magnitude[rows, columns] * gain if gain else magnitude[rows, columns]

    def with_phase(rows: slice, columns: slice) -> np.ndarray:
        return amplitude(rows, columns) * np.exp(1j * phase[rows, columns])

    return Source(
        format="MSTAR scene" if is_scene else "MSTAR chip",
        shape=(rows, columns),
        pixels=amplitude,
        complex_pixels=None if is_scene else with_phase,
        scale="amplitude",
        metadata=metadata,
        notes=notes,
    )


def _count_amplitude(header: dict[str, str]) -> np.float32 | None:
    """Return the calibrated amplitude of one count of a scene. A chip's magnitudes are whole multiples of its own."""
    full_scale = _number(header, "SensorCalibrationFactor")
    power_factor = _number(header, "AverageImageCalFactor") or 1.0
    if not full_scale or min(full_scale, power_factor) < 0:
        return None
    return np.float32(full_scale * math.sqrt(power_factor) / (1 << 16))


def _number(header: dict[str, str], name: str) -> float | None:
    """Return the number that a field starts with, or None. Fields may be empty or carry a unit."""
    match = _LEADING_NUMBER.match(header.get(name, ""))
    return float(match[0]) if match and math.isfinite(float(match[0])) else None


def _size(header: dict[str, str], name: str) -> int:
    """Return a field that must be a positive whole number."""
    value = _number(header, name)
    if value is None or value < 1 or not value.is_integer():
        raise InputError(f"its Phoenix header gives {name} as {header.get(name)!r}. Copy the file again.")
    return int(value)


def _claims(path: Path) -> bool:
    """Return whether a file is raw MSTAR by its name or its first bytes, since these files have any ending or none."""
    if _DISC_NAME.fullmatch(path.name):
        return True
    return path.is_file() and os.access(path, os.R_OK) and bool(first_recognising(path, [PHOENIX]))


PHOENIX = Format(
    "raw MSTAR",
    starts_with(b"[PhoenixHeaderVer"),
    open_phoenix,
    one_band=True,
    claims=_claims,
    describe=lambda path: _facts(read_header(path)),
)
