"""Recognising a file's format from its content."""

import zipfile
from pathlib import Path, PurePosixPath

from sartorch.io.formats import phoenix
from sartorch.io.formats.variables import is_version_4_mat

PICTURES = ("JPEG", "PNG", "BMP")
SAFE_MANIFEST = "manifest.safe"

_SIGNATURES = {
    "JPEG": (b"\xff\xd8\xff",),
    "PNG": (b"\x89PNG",),
    "BMP": (b"BM",),
    "GTiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "NITF": (b"NITF", b"NSIF"),
    "npy": (b"\x93NUMPY",),
    "mat": (b"MATLAB",),
    "phoenix": (phoenix.MAGIC,),
    "netCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    "HDF5": (b"\x89HDF",),
    "ENVI": (b"ENVI",),  # its header
}
_XML_ROOTS = {"VRT": b"<VRTDataset", "DIMAP": b"<Dimap_Document"}
_ZIP = b"PK\x03\x04"
_START_BYTES = 512  # room for the line ends that precede MSTAR's signature, and for what precedes an XML root
_RAW_ENDINGS = (".img", ".bin", ".dat", ".raw", ".bsq", ".bil", ".bip", "")  # of pixels that an ENVI header describes


def format_of(path: Path) -> str | None:
    """The format that the file's first bytes show, or that a folder's content does."""
    if path.name == SAFE_MANIFEST or (path / SAFE_MANIFEST).is_file():
        return "SAFE"
    if path.suffix.lower() in _RAW_ENDINGS and envi_header(path):  # raw pixels can start like anything
        return "ENVI"
    with path.open("rb") as file:
        start = file.read(_START_BYTES).lstrip(b"\r\n")
    for name, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return name
    if start.startswith(_ZIP):
        return "SAFE" if is_product_zip(path) else None
    if path.suffix.lower() == ".mat" and is_version_4_mat(start):
        return "mat"
    for name, root in _XML_ROOTS.items():
        if root in start:
            return name
    return "ENVI" if envi_header(path) else None


def is_product_zip(path: Path) -> bool:
    """Whether a zip is meant as a Sentinel-1 product. One that is named so counts even if it is damaged."""
    if path.name.startswith("S1"):
        return True
    try:
        with zipfile.ZipFile(path) as archive:
            return bool(manifests_in(archive))
    except (OSError, zipfile.BadZipFile):
        return False


def manifests_in(archive: zipfile.ZipFile) -> list[PurePosixPath]:
    """One for each product."""
    return [name for name in map(PurePosixPath, archive.namelist()) if name.name == SAFE_MANIFEST]


def envi_header(path: Path) -> Path | None:
    """The ENVI header beside a file of raw pixels."""
    for name in (f"{path.name}.hdr", f"{path.stem}.hdr", f"{path.stem}.HDR"):
        header = path.with_name(name)
        if header.is_file():
            with header.open("rb") as file:
                return header if file.read(4).startswith(_SIGNATURES["ENVI"]) else None
    return None


def envi_pixels(path: Path) -> Path:
    """The file of raw pixels, given that or its header."""
    if path.suffix.lower() != ".hdr":
        return path
    candidates = [path.with_name(path.stem + ending) for ending in _RAW_ENDINGS]
    return next((file for file in candidates if file.is_file()), candidates[0])
