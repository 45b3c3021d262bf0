"""The files that go with an image: those that it is read from, and other rasters of its product that are no scenes."""

import logging
import os
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.band_names import auxiliary_words, polarisation_in, without_polarisation, words_in
from sartorch.io.formats import envi, vrt
from sartorch.io.formats.dimap import header_beside
from sartorch.io.formats.format import first_recognising
from sartorch.io.formats.picture import SUFFIXES as PICTURE_SUFFIXES
from sartorch.io.formats.sentinel1.archive import SAFE_MANIFEST
from sartorch.io.geo.layers import SHAPEFILE_PARTS

log = logging.getLogger(__name__)

_SIDECARS = (".hdr", ".aux.xml", ".xml", ".ovr", ".msk", ".rpb", "_rpc.txt", ".imd", ".tab")
_PREVIEW_WORDS = {"browse", "preview", "previews", "quicklook", "quicklooks", "ql", "thumb", "thumbnail", "thumbnails"}


def parts_of(path: Path, seen: set[Path] | None = None) -> Iterator[Path]:
    """An input and every file that reading it may open: sidecars, a product's files, a VRT's sources."""
    seen = set() if seen is None else seen
    if path in seen or not os.path.exists(path):  # noqa: PTH110 - unlike Path's, it does not raise on a bad name
        return
    seen.add(path)
    yield path
    if folder := _product_folder(path):
        yield from folder.rglob("*")
    elif path.is_file():
        yield from _sidecars(path)
        for source in [envi.envi_pixels(path), *_vrt_sources(path)]:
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
        names = [
            base + case(end) for base in (path.stem, path.name) for end in endings for case in (str.lower, str.upper)
        ]
        return [file for file in map(path.with_name, names) if os.path.isfile(file)]  # noqa: PTH113 - as above

    suffix = path.suffix.lower() or ".x"
    if suffix == ".shp":
        return beside(*SHAPEFILE_PARTS)
    world_files = beside(f".{suffix[1]}{suffix[-1]}w", f"{suffix}w", ".wld")
    is_a_shapefiles = beside(".shp") and not world_files  # as a search with `-o NAME.shp` leaves it
    return world_files + beside(*_SIDECARS) + ([] if is_a_shapefiles else beside(".prj"))


def _vrt_sources(path: Path) -> list[Path]:
    with suppress(InputError, OSError):  # reading it will report the fault
        return vrt.vrt_sources(path) if first_recognising(path, [vrt.VRT]) else []
    return []


def scenes_among(images: list[Path], root: Path, keep: Collection[Path] = ()) -> list[Path]:
    """A folder's images without previews, the angles, masks and ratios beside polarisations, and VRTs of the others."""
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
    """What is named so, or lies in a folder that is; and a picture with the name of an image in a better format."""
    originals = {file.with_suffix("") for file in images if file.suffix.lower() not in (*PICTURE_SUFFIXES, ".vrt")}
    return {
        file
        for file in images
        if _PREVIEW_WORDS.intersection(words_in(os.path.relpath(file, root)))
        or (file.suffix.lower() in PICTURE_SUFFIXES and not originals.isdisjoint(_bare_names(file)))
    }


def _bare_names(picture: Path) -> list[Path]:
    """Without one, two or three endings, as ``a.tif.boxes.png`` has."""
    names = [picture.with_suffix("")]
    while len(names) < 3 and names[-1].suffix[1:].isalpha():
        names.append(names[-1].with_suffix(""))
    return names


def _beside_polarisations(images: list[Path]) -> set[Path]:
    """Files that are named for what is no radar image, or that add a word to the name of a product."""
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
