"""Deduplication, for data sets that hold each chip in several formats, of which only the best is wanted."""

import logging
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
from torch.nn.functional import adaptive_avg_pool2d

from sartorch.data import names
from sartorch.errors import InputError
from sartorch.io.image import Image

log = logging.getLogger(__name__)

# From the best. Raw MSTAR files and any other suffix come before them all.
_SUFFIXES = (".mat", ".npy", ".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg")
_ARRAYS = _SUFFIXES[:2]
_PREVIEW_MARK = re.compile(r"^(visual|preview|quicklook|thumb)[_-]|[_.-](preview|quicklook|ql|thumb|thumbnail)$")


def deduplicate(images: list[Path]) -> list[Path]:
    """The images without the lesser copies, which are counted in a message."""
    lesser = _mstar_previews(images) | _lesser_sample_copies(images)
    return _without(images, lesser | _lesser_formats([file for file in images if file not in lesser]))


def best_formats(images: list[Path]) -> list[Path]:
    """Likewise, but without the rules for MSTAR's and SAMPLE's own folders."""
    return _without(images, _lesser_formats(images))


def _without(images: list[Path], lesser: set[Path]) -> list[Path]:
    if lesser:
        log.warning("Skipped %d previews and second copies of chips that are there in a better form.", len(lesser))
    return [file for file in images if file not in lesser]


def _mstar_previews(images: list[Path]) -> set[Path]:
    """MSTAR's discs have a JPEG beside each raw chip: ``HB1.JPG`` or ``HB1.000.JPG`` beside ``HB1.000``."""
    raw = {file.with_suffix("") for file in images if _is_raw(file)}
    previews = set()
    for file in images:
        if file.suffix.lower() in (".jpg", ".jpeg"):
            bare = file.with_suffix("")
            if bare in raw or bare.with_suffix("") in raw:
                previews.add(file)
    return previews


def _lesser_sample_copies(images: list[Path]) -> set[Path]:
    """SAMPLE has each chip three times under one name. The ``.mat`` is best, and then the picture in ``qpm``."""
    best: dict[str, Path] = {}
    for file in sorted(images, key=lambda file: (file.suffix.lower() != ".mat", "qpm" not in file.parts)):
        if names.from_sample_name(file.name):
            best.setdefault(file.stem, file)
    return {file for file in images if file.stem in best and file != best[file.stem]}


def _lesser_formats(images: list[Path]) -> set[Path]:
    """Of files whose paths differ only in what tells their format: the suffix, a folder such as ``png``, or a mark."""
    by_identity = defaultdict(list)
    for file in images:
        if not _is_raw(file):
            by_identity[_identity(file)].append(file)
    lesser = set()
    for files in (files for files in by_identity.values() if len(files) > 1):
        best, *others = sorted(files, key=_rank)
        lesser |= {file for file in others if _is_copy(file, best)}
    return lesser


def _identity(file: Path) -> tuple[str, ...]:
    folders = [folder for folder in file.parent.parts if not names.is_format_folder(folder)]
    stem = file.stem.casefold()
    for suffix in _SUFFIXES:  # as in 1.npy.png
        stem = stem.removesuffix(suffix)
    patch = names.PATCH_NAME.fullmatch(file.stem)
    return (*folders, patch["chip"] if patch and _is_patch(file) else _PREVIEW_MARK.sub("", stem))


def _rank(file: Path) -> tuple[Any, ...]:
    suffix = file.suffix.lower()
    patch_form = file.parent.name.casefold() if _is_patch(file) else ""  # Patch, Patch_Cal, Patch_RGB, Patch_Uint8
    is_marked = bool(_PREVIEW_MARK.search(file.stem.casefold()))
    return _SUFFIXES.index(suffix) if suffix in _SUFFIXES else -1, "rgb" in patch_form, patch_form, is_marked, file


def _is_copy(file: Path, best: Path) -> bool:
    """Two plain pictures may share a name by chance, as ``1.png`` and ``1.jpg``. Their pixels then decide."""
    if file == best:
        return False
    if best.suffix.lower() in _ARRAYS or _is_patch(file) or _PREVIEW_MARK.search(file.stem.casefold()):
        return True
    try:
        rank_correlation = torch.corrcoef(torch.stack([_thumbnail_ranks(file), _thumbnail_ranks(best)]))[0, 1]
    except InputError:
        return True
    return bool(rank_correlation > 0.9)


def _thumbnail_ranks(file: Path) -> torch.Tensor:
    with Image(file) as image:
        pixels = image[:, :].nan_to_num(0.0)
    ranks = torch.searchsorted(pixels.flatten().sort().values, pixels).float()  # so that a stretch changes nothing
    return adaptive_avg_pool2d(ranks[None], output_size=16).flatten()


def _is_raw(file: Path) -> bool:
    return file.suffix.removeprefix(".").isdigit()


def _is_patch(file: Path) -> bool:
    return bool(names.PATCH_FOLDER.fullmatch(file.parent.name))
