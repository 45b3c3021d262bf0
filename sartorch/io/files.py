"""Finding files: the images under a folder, and the file that a table names."""

import logging
import os
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.formats.table import FORMATS, product_of, suffixes
from sartorch.io.text.decoding import tidy

log = logging.getLogger(__name__)

_SIDECAR_SUFFIXES = {
    *(".hdr", ".prj", ".wld", ".tfw", ".pgw", ".jgw", ".bpw", ".ovr", ".msk", ".rpb", ".safe"),
    *(".shx", ".dbf", ".cpg", ".qix", ".qmd"),
}
LABEL_SUFFIXES = {
    *(".csv", ".tsv", ".xml", ".json", ".txt", ".yaml", ".yml", ".names", ".geojson", ".shp", ".gpkg"),
    *(".jsonl", ".ndjson", ".kml", ".xls", ".xlsx", ".parquet", ".tfrecord"),  # not read
}


def require_folder(path: PathLike) -> Path:
    """``path``, which must be a folder."""
    folder = Path(path).expanduser()
    if not folder.is_dir():
        fault = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"The folder {folder} {fault}. Check the path.")
    return folder


def walk(root: Path, seen: set[Path] | None = None) -> Iterator[Path]:
    """Every file under ``root`` in sorted order, through links, but not into hidden folders.

    A product that is a folder counts as one file, and SNAP's ``.dim`` stands for its ``.data`` folder.
    ``seen`` holds the folders on the way down to ``root``, so that a link back to one of them is not followed.
    """
    seen = set() if seen is None else seen
    if root.resolve() in seen:
        return
    if product := product_of(root):
        if product == root or not seen:  # within a walk, a file that stands for a folder is met beside it
            yield product
        return
    try:
        entries = sorted(os.scandir(root), key=lambda entry: entry.name)
    except OSError as error:
        raise InputError(f"Cannot list {root}: {error.strerror}. Check the folder's permissions.") from error
    for entry in entries:
        if not entry.is_dir():
            yield root / entry.name
        elif not entry.name.startswith(".") and entry.name != "__MACOSX":
            yield from walk(root / entry.name, seen | {root.resolve()})


def is_image(path: Path) -> bool:
    """Whether what a walk found is meant as an image."""
    if path.name.startswith("."):
        return False
    if path.suffix.lower() in suffixes() or path.is_dir():
        return True
    return any(each.claims(path) for each in FORMATS if each.claims)


def images_among(files: Iterable[Path], root: Path, containers: bool = False) -> list[Path]:
    """The images among the files of ``root``. Stray files are counted in a message.

    NetCDF, HDF5 and VRT files count if there are no other images, or with ``containers``.
    """
    files = list(files)
    images = {file for file in files if is_image(file)}
    if containers or not images:
        endings = suffixes(containers=True)
        images |= {file for file in files if file.suffix.lower() in endings and file.name[0] != "."}
    expected = LABEL_SUFFIXES | _SIDECAR_SUFFIXES
    strays = [
        file for file in files if file not in images and (file.suffix.lower() not in expected or file.name[0] == ".")
    ]
    if strays:
        log.warning("%s: skipped %d files that are not images, such as %s.", root, len(strays), strays[0].name)
    return [file for file in files if file in images]


def find_images(paths: Iterable[PathLike], containers: bool = False) -> list[Path]:
    """The files named, and the images in the folders named. A missing file is left for its reader to report."""
    images = []
    for path in map(Path, paths):
        found = images_among(walk(path), path, containers) if path.is_dir() else [path]
        if not found:
            raise InputError(f"The folder {path} holds no images. Check the path.")
        images += found
    return images


def named_file(folder: Path, name: str) -> Path:
    """The file that a table in ``folder`` names, allowing for Windows's backslashes and indifference to case."""
    path = folder / name.replace("\\", "/")
    if os.path.lexists(path):
        return path
    found = Path(path.anchor)
    for part in path.relative_to(path.anchor).parts:
        if not os.path.lexists(found / part) and found.is_dir():
            spellings = _spellings(found.absolute(), found.stat().st_mtime_ns)
            part = spellings.get(tidy(part).casefold(), part)
        found /= part
    return found


@lru_cache(maxsize=64)
def _spellings(folder: Path, changed: int) -> dict[str, str]:
    """The names in a folder, by their form without case. ``changed`` only keeps the cache from going stale."""
    return {tidy(entry.name).casefold(): entry.name for entry in folder.iterdir()}
