"""Finding files: the images under a folder, and the file that a table names."""

import logging
import os
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.image import format_of
from sartorch.io.text import tidy

log = logging.getLogger(__name__)

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".nitf", ".ntf", ".npy", ".mat"}
LABEL_SUFFIXES = {".csv", ".xml", ".json", ".txt", ".yaml", ".yml", ".names"}
_RAW_MSTAR_NAME = re.compile(r".*hb\d+\.\d+", re.IGNORECASE)  # such as HB03787.000


def require_folder(path: PathLike) -> Path:
    """``path``, which must be a folder."""
    folder = Path(path).expanduser()
    if not folder.is_dir():
        fault = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"The folder {folder} {fault}. Check the path.")
    return folder


def walk(root: Path, seen: set[Path] | None = None) -> Iterator[Path]:
    """Every file under ``root`` in sorted order, through links, but not into hidden folders.

    ``seen`` holds the folders on the way down to ``root``, so that a link back to one of them is not followed.
    """
    seen = set() if seen is None else seen
    if root.resolve() in seen:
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
    """Whether a file found in a folder is meant as an image. Raw MSTAR files have any ending, or none."""
    if path.name.startswith("."):
        return False
    if path.suffix.lower() in IMAGE_SUFFIXES or _RAW_MSTAR_NAME.fullmatch(path.name):
        return True
    return path.is_file() and os.access(path, os.R_OK) and format_of(path) == "phoenix"


def images_among(files: Iterable[Path], root: Path) -> list[Path]:
    """The images among the files of ``root``. Stray files are counted in a message."""
    images = []
    strays = []
    for file in files:
        if is_image(file):
            images.append(file)
        elif file.suffix.lower() not in LABEL_SUFFIXES or file.name.startswith("."):
            strays.append(file)
    if strays:
        log.warning("%s: skipped %d files that are not images, such as %s.", root, len(strays), strays[0].name)
    return images


def find_images(paths: Iterable[PathLike]) -> list[Path]:
    """The files named, and the images in the folders named. A missing file is left for its reader to report."""
    images = []
    for path in map(Path, paths):
        found = images_among(walk(path), path) if path.is_dir() else [path]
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
