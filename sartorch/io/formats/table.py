"""The table of image formats: opening a file by its content, or saying what it is if no format reads it."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from sartorch.core.checks import check_int
from sartorch.errors import InputError
from sartorch.io.formats import arrays, netcdf, nitf, phoenix, picture, rasters, sentinel1, vrt
from sartorch.io.learnt import LearntBand
from sartorch.io.source import BandChoice, Format, Source, band_index, first_bytes, first_recognising

#: The first that recognises a file reads it. Raw pixels can start like anything, so ENVI comes early.
FORMATS = [
    sentinel1.SAFE,
    rasters.SNAP_BAND,
    rasters.ENVI,
    picture.JPEG,
    picture.PNG,
    picture.BMP,
    rasters.GEOTIFF,
    nitf.NITF,
    arrays.NPY,
    phoenix.PHOENIX,
    netcdf.NETCDF,
    netcdf.HDF5,
    arrays.MATLAB,
    vrt.VRT,
    rasters.DIMAP,
    rasters.ENVI_UNDER_ANY_ENDING,
]

# What a file is that no format reads, and the remedy: by its first bytes, its zip's members or its text.
_UNPACK = "Unpack it, and give the folder."
_CONVERT = "Convert it to GeoTIFF or PNG, with gdal_translate for instance."
_GIVE_FOLDER = "Give the folder that holds it and its images."
_AS_MASK = "Give it to `detect` or `cfar` as --mask."
_SAVE_ARRAYS = "Save its arrays with numpy.savez."
_SIGNATURES: dict[bytes | tuple[bytes, ...], tuple[str, str]] = {
    b"PK\x03\x04": ("a zip archive", _UNPACK),
    b"\x1f\x8b": ("a gzip archive", _UNPACK),
    b"Rar!": ("a RAR archive", _UNPACK),
    b"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    b"BZh": ("a bzip2 archive", _UNPACK),
    b"\xfd7zXZ": ("an xz archive", _UNPACK),
    b"%PDF": ("a PDF document", "Give the images themselves."),
    b"GIF8": ("a GIF picture", _CONVERT),
    b"RIFF": ("a WebP picture, or sound or video", _CONVERT),
    (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"): ("a JPEG 2000 picture", _CONVERT),
    b"EHFA_HEADER": ("an Erdas Imagine image", _CONVERT),
    b"\0\0\0\x01\x3f\xc0\x12\x12": ("a CEOS image", _CONVERT),
    b"\0\0\x27\x0a": ("a shapefile", _AS_MASK),
    b"SQLite format 3": ("a GeoPackage or another database", _AS_MASK),
    b"\xd0\xcf\x11\xe0": ("an Office document", "Save a table as CSV."),
    b"version https://git-lfs": ("a Git LFS pointer", "Fetch the file itself with `git lfs pull`."),
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): ("a Python pickle, which could run code", _SAVE_ARRAYS),
}
_ZIP_MEMBERS = {
    r"\.npy$": ("a NumPy .npz archive", "For a stack of chips, give the folder that holds it. Save one image as .npy."),
    r"/(constants\.pkl|archive_format)$": ("an exported model", "Give the model.safetensors that it was made from."),
    r"data\.pkl$": ("a PyTorch checkpoint", "Give the model.safetensors of a training run."),
    r"^xl/": ("an Excel workbook", "Save the table as CSV."),
}
_TEXTS = {
    r"\A\s*<(!doctype html|html)": ("a web page", "Download the file itself."),
    r"<annotations?[\s>]": ("an XML label file", _GIVE_FOLDER),
    r"<(\w+:)?XFDU": ("the manifest of a product other than Sentinel-1's", "Give the folder that holds it."),
    r"\A\s*<": ("an XML file", "Give the image or the product that it describes."),
    r'\A\s*\{.*"(FeatureCollection|Feature|Polygon|MultiPolygon)"': ("GeoJSON", _AS_MASK),
    r'\A\s*\{.*"(images|annotations|categories|shapes)"': ("a JSON label file", _GIVE_FOLDER),
    r"\A\s*[{\[]": ("a JSON file", "Give an image, a model or a data folder."),
    r"(^|\n)(imagesource:|(-?[\d.]+\s+){8}[^\d\s.-])": ("a DOTA label file", _GIVE_FOLDER),
    r"\A\s*[\d.]+([ \t]+-?[\d.]+){4}": ("a YOLO label file", _GIVE_FOLDER),
    r"\A[^\n]*[,;\t][^\n]*\n[^\n]*[,;\t]": ("a table", _GIVE_FOLDER),
    r"": ("a text file", "Give an image, a model or a data folder."),
}


def register_format(image_format: Format) -> None:
    """Have every reader and command of this process take one more format. It is tried before the built-in ones."""
    FORMATS.insert(0, image_format)


def format_of(path: Path) -> Format | None:
    """Return the format that a file's first bytes or a folder's content shows, if any."""
    return first_recognising(path, FORMATS)


def product_of(folder: Path) -> Path | None:
    """Return what stands for a folder that is one scene: a SAFE itself, or the ``.dim`` of SNAP's ``.data``."""
    return next(filter(None, (each.of_folder(folder) for each in FORMATS if each.of_folder)), None)


def suffixes(containers: bool = False) -> set[str]:
    """Return the endings of image files or, with ``containers``, those of the formats that may hold anything."""
    return {suffix for each in FORMATS if each.is_container == containers for suffix in each.suffixes}


def open_source(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Open a file's band with the reader of its format. What must be closed goes into ``opened``."""
    if isinstance(band, LearntBand):
        return _open_learnt(path, band, opened)
    if isinstance(band, str):
        band = int(band) if band.isdecimal() else band
    elif band is not None:
        band = check_int("band", band, 0)  # 0 gets the readers' own message
    path = product_of(path) or path
    kind = format_of(path)
    if kind is None:
        *names, last = dict.fromkeys(each.name for each in reversed(FORMATS))
        unknown = f"is not {', '.join(names)} or {last}. Copy it again, or convert it to one of those."
        raise InputError(f"it {unsupported(path) or unknown}")
    if kind.one_band:
        band_index(band, 1, [])  # refuses any other band
    return kind.open(path, band, opened)


def _open_learnt(path: Path, band: LearntBand, opened: ExitStack) -> Source:
    """Open a model's band, or the file's only one."""
    try:
        return open_source(path, str(band), opened)
    except InputError as error:
        source = open_source(path, None, opened)
        if band.may_be(source, path):
            return source
        raise InputError(
            f"the model learnt from band {band}, which it does not have. Supply that band, or say which of its own to "
            "read, as --band 1."
        ) from error


def unsupported(path: Path) -> str | None:
    """Say what a file is that no format reads, and what to do; None if it is of no known kind.

    An example is "is a RAR archive. Unpack it, and give the folder."
    """
    start = first_bytes(path, 4096)
    if not start:
        return "is empty. Copy it again."
    return next((f"is {kind}. {remedy}" for kind, remedy in _kinds(path, start)), None)


def _kinds(path: Path, start: bytes) -> Iterator[tuple[str, str]]:
    """Yield the kinds that a file may be of, each with its remedy. The likeliest comes first."""
    if start[8:10] == b'{"':  # after the length of its header
        return  # a model, or what is left of one
    if start.startswith(b"PK\x03\x04"):
        try:
            with zipfile.ZipFile(path) as archive:
                names = "\n".join(archive.namelist())
            yield from (kind for pattern, kind in _ZIP_MEMBERS.items() if re.search(pattern, names, re.MULTILINE))
        except zipfile.BadZipFile:
            yield "a truncated zip", "Download it again."
    if start[257:262] == b"ustar":
        yield "a tar archive", _UNPACK
    yield from (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature))
    text = start.decode("utf-16" if start.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig", "replace")
    if not re.search(r"[\0-\x08]", text):
        yield from (kind for pattern, kind in _TEXTS.items() if re.search(pattern, text, re.IGNORECASE | re.DOTALL))
