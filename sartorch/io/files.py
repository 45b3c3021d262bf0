"""Finding files: the images under a folder, the files that belong to each, and the file that a table names."""

import logging
import os
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import product
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.bands import auxiliary_words, polarisation_in, without_polarisation, words_in
from sartorch.io.formats import picture, vrt
from sartorch.io.formats.rasters import envi_pixels, header_beside
from sartorch.io.formats.sentinel1 import SAFE_MANIFEST
from sartorch.io.formats.table import FORMATS, product_of, suffixes
from sartorch.io.geo.layers import SHAPEFILE_PARTS
from sartorch.io.source import first_recognising
from sartorch.io.text import tidy

log = logging.getLogger(__name__)

_SIDECAR_SUFFIXES = {
    *(".hdr", ".prj", ".wld", ".tfw", ".pgw", ".jgw", ".bpw", ".ovr", ".msk", ".rpb", ".safe"),
    *(".shx", ".dbf", ".cpg", ".qix", ".qmd"),
}
LABEL_SUFFIXES = {
    *(".csv", ".tsv", ".xml", ".json", ".txt", ".yaml", ".yml", ".names", ".geojson", ".shp", ".gpkg"),
    *(".jsonl", ".ndjson", ".kml", ".xls", ".xlsx", ".parquet", ".tfrecord"),  # not read
}

_SIDECARS = (".hdr", ".aux.xml", ".xml", ".ovr", ".msk", ".rpb", "_rpc.txt", ".imd", ".tab")
_CASES = (str.lower, str.upper)
_PREVIEW_WORDS = {"browse", "preview", "previews", "quicklook", "quicklooks", "ql", "thumb", "thumbnail", "thumbnails"}


def require_folder(path: PathLike) -> Path:
    """Return a path with ``~`` expanded, and refuse it unless it is a folder."""
    folder = Path(path).expanduser()
    if not folder.is_dir():
        fault = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"The folder {folder} {fault}. Check the path.")
    return folder


def walk(root: Path, seen: set[Path] | None = None) -> Iterator[Path]:
    """Yield every file under ``root`` in sorted order, following links but skipping hidden folders.

    A product that is a folder counts as one file, and SNAP's ``.dim`` stands for its ``.data`` folder.
    ``seen`` holds the folders on the way down to ``root``, so that a link back to one of them is not followed.
    """
    seen = set() if seen is None else seen
    if root.resolve() in seen:
        return
    if scene := product_of(root):
        if scene == root or not seen:  # within a walk, a file that stands for a folder is met beside it
            yield scene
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
    """Return whether a path that ``walk`` found is meant as an image."""
    is_claimed = (each.claims(path) for each in FORMATS if each.claims)
    return not path.name.startswith(".") and (path.suffix.lower() in suffixes() or path.is_dir() or any(is_claimed))


def images_among(files: Iterable[Path], root: Path, containers: bool = False) -> list[Path]:
    """Return the images among the files of ``root``, and warn of stray files.

    NetCDF, HDF5 and VRT files count if there are no other images, or with ``containers``.
    """
    files = list(files)
    images = {file for file in files if is_image(file)}
    if containers or not images:
        endings = suffixes(containers=True)
        images |= {file for file in files if file.suffix.lower() in endings and file.name[0] != "."}
    known = LABEL_SUFFIXES | _SIDECAR_SUFFIXES
    others = [file for file in files if file not in images and not file.name.endswith((".lock", ".sartorch"))]  # ours
    if strays := [file for file in others if file.suffix.lower() not in known or file.name[0] == "."]:
        log.warning("%s: skipped %d files that are not images, such as %s.", root, len(strays), strays[0].name)
    return [file for file in files if file in images]


def find_images(paths: Iterable[PathLike], containers: bool = False) -> list[Path]:
    """Return the named files and the images in the named folders. A missing file is left for its reader to report."""
    images = []
    for path in map(Path, paths):
        found = images_among(walk(path), path, containers) if path.is_dir() else [path]
        if not found:
            raise InputError(f"The folder {path} holds no images. Check the path.")
        images += found
    return images


def named_file(folder: Path, name: str) -> Path:
    """Return the file that a table in ``folder`` names, allowing for Windows's backslashes and indifference to case."""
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
    """Return a folder's names by their form without case. ``changed`` only keeps the cache from going stale."""
    return {tidy(entry.name).casefold(): entry.name for entry in folder.iterdir()}


def parts_of(path: Path, seen: set[Path] | None = None) -> Iterator[Path]:
    """Yield an input and every file that reading it may open: sidecars, a product's files and a VRT's sources."""
    seen = set() if seen is None else seen
    if path in seen or not os.path.exists(path):  # noqa: PTH110 - unlike Path's, it does not raise on a bad name
        return
    seen.add(path)
    yield path
    if folder := _product_folder(path):
        yield from folder.rglob("*")
    elif path.is_file():
        yield from _sidecars(path)
        for source in [envi_pixels(path), *_vrt_sources(path)]:
            yield from parts_of(source, seen)


def _product_folder(path: Path) -> Path | None:
    if path.is_dir():
        return path
    if path.name == SAFE_MANIFEST:
        return path.parent
    if header := header_beside(path.with_suffix(".data")) or header_beside(path.parent):
        return header.with_suffix(".data")
    return None


def _sidecars(path: Path) -> list[Path]:
    def beside(*endings: str) -> list[Path]:
        names = [base + case(end) for base, end, case in product([path.stem, path.name], endings, _CASES)]
        return [file for file in map(path.with_name, names) if os.path.isfile(file)]  # noqa: PTH113 - as above

    if path.suffix.lower() == ".shp":
        return beside(*SHAPEFILE_PARTS)
    world_files = beside(*picture.world_file_endings(path.suffix))
    is_a_shapefiles = beside(".shp") and not world_files  # as a search with `-o NAME.shp` leaves it
    return world_files + beside(*_SIDECARS) + ([] if is_a_shapefiles else beside(".prj"))


def _vrt_sources(path: Path) -> list[Path]:
    with suppress(InputError, OSError):  # reading it will report the fault
        return vrt.vrt_sources(path) if first_recognising(path, [vrt.VRT]) else []
    return []


def scenes_among(images: list[Path], root: Path, keep: Collection[Path] = ()) -> list[Path]:
    """Return a folder's images without previews, auxiliary rasters beside polarisations, and VRTs of the others."""
    skipped = _previews(images, root) | _beside_polarisations(images)
    present = {file.resolve() for file in images if file not in skipped}
    skipped |= {file for file in images if file.suffix.lower() == ".vrt" and present.intersection(_vrt_sources(file))}
    skipped.difference_update(keep)
    if len(skipped) == len(images):
        return images
    if skipped:
        log.info("Skipped %d files that only go with a scene, such as %s.", len(skipped), min(skipped))
    return [file for file in images if file not in skipped]


def _previews(images: list[Path], root: Path) -> set[Path]:
    """Return the previews among images: by their name or their folder's, or as a picture of another image's name."""
    originals = {file.with_suffix("") for file in images if file.suffix.lower() not in (*picture.SUFFIXES, ".vrt")}
    return {
        file
        for file in images
        if _PREVIEW_WORDS.intersection(words_in(os.path.relpath(file, root)))
        or (file.suffix.lower() in picture.SUFFIXES and not originals.isdisjoint(_bare_names(file)))
    }


def _bare_names(file: Path) -> list[Path]:
    """Return a picture's path without one, two and three endings, since ``a.tif.boxes.png`` has that many."""
    names = [file.with_suffix("")]
    while len(names) < 3 and names[-1].suffix[1:].isalpha():
        names.append(names[-1].with_suffix(""))
    return names


def _beside_polarisations(images: list[Path]) -> set[Path]:
    """Return the files beside polarisations that are named as auxiliary data, or add a word to a product's name."""
    plain = [file for file in images if polarisation_in(file.stem) and not auxiliary_words(file.stem)]
    folders = {file.parent for file in plain}
    products = {(file.parent, _tokens(file)) for file in plain}

    def is_companion(file: Path) -> bool:
        tokens = _tokens(file)
        if polarisation_in(file.stem):
            words = auxiliary_words(file.stem)
            return bool(words) and (file.parent, tuple(each for each in tokens if each not in words)) in products
        lengths = [length for length in range(1, len(tokens) + 1) if all(map(str.isalpha, tokens[length:]))]
        return bool(auxiliary_words(file.stem)) or any((file.parent, tokens[:end]) in products for end in lengths)

    return {file for file in images if file.parent in folders and is_companion(file)}


def _tokens(file: Path) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", without_polarisation(file.stem).casefold()))
