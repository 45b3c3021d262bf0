"""ENVI: raw pixels beside a text header."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.formats import gdal
from sartorch.io.formats.format import Format
from sartorch.io.formats.raster import source_of_dataset
from sartorch.io.source import BandChoice, Source

_RAW_ENDINGS = (".img", ".bin", ".dat", ".raw", ".bsq", ".bil", ".bip", "")


def open_envi(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """From the pixels' file, or from their header."""
    return source_of_dataset(opened.enter_context(open_envi_dataset(path)), band)


def open_envi_dataset(path: Path) -> Any:
    """Its length is checked, because GDAL reads what is missing from an ENVI file as zeros."""
    path = envi_pixels(path)
    if not path.is_file():
        raise InputError(f"its pixels, {path}, are missing. Keep them beside their header.")
    dataset = gdal.open_dataset(path, "ENVI")
    header = dataset.tags(ns="ENVI")
    pixel_bytes = dataset.count * np.dtype(dataset.dtypes[0]).itemsize
    needed = int(header.get("header_offset", 0)) + dataset.height * dataset.width * pixel_bytes
    size = path.stat().st_size
    if size < needed and header.get("file_compression", "0") == "0":
        dataset.close()
        raise InputError(f"{path.name} is truncated: it has {size:,} of {needed:,} bytes. Copy it again.")
    return dataset


def envi_header(path: Path) -> Path | None:
    """The ENVI header beside a file of raw pixels."""
    for name in (f"{path.name}.hdr", f"{path.stem}.hdr", f"{path.stem}.HDR"):
        header = path.with_name(name)
        if header.is_file():
            with header.open("rb") as file:
                return header if file.read(4).startswith(b"ENVI") else None
    return None


def envi_pixels(path: Path) -> Path:
    """The file of raw pixels, given that or its header."""
    if path.suffix.lower() != ".hdr":
        return path
    candidates = [path.with_name(path.stem + ending) for ending in _RAW_ENDINGS]
    return next((file for file in candidates if file.is_file()), candidates[0])


def _recognises(path: Path, start: bytes) -> bool:
    return start.lstrip(b"\r\n").startswith(b"ENVI") or (
        path.suffix.lower() in _RAW_ENDINGS and bool(envi_header(path))
    )


def _claims(path: Path) -> bool:
    return path.suffix.lower() in (".img", ".bin", ".dat") and bool(envi_header(path))


ENVI = Format("ENVI", _recognises, open_envi, claims=_claims, dataset=open_envi_dataset)
UNDER_ANY_ENDING = ENVI._replace(recognises=lambda path, _: bool(envi_header(path)), claims=None)
