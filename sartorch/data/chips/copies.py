"""Data sets that hold each chip in several forms, of which only the best is wanted."""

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

# From the best. Raw MSTAR files and any other ending come before them all.
_ENDINGS = (".mat", ".npy", ".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg")
_ARRAYS = _ENDINGS[:2]
_PREVIEW_MARK = re.compile(r"^(visual|preview|quicklook|thumb)[_-]|[_.-](preview|quicklook|ql|thumb|thumbnail)$")
_THUMBNAIL_SIDE = 16
_LEAST_LIKENESS = 0.9  # of two pictures' ranks, for one to be a copy of the other


def one_copy_each(images: list[Path]) -> list[Path]:
    """The images without the lesser copies, which are counted in a message."""
    lesser = _mstar_previews(images) | _lesser_sample_copies(images)
    return _without(images, lesser | _lesser_forms([file for file in images if file not in lesser]))


def best_forms(images: list[Path]) -> list[Path]:
    """Likewise, but without the rules for MSTAR's and SAMPLE's own folders."""
    return _without(images, _lesser_forms(images))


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


def _lesser_forms(images: list[Path]) -> set[Path]:
    """Of files whose paths differ only in what tells their form: the ending, a folder such as ``png``, or a mark."""
    namesakes = defaultdict(list)
    for file in images:
        if not _is_raw(file):
            namesakes[_identity(file)].append(file)
    lesser = set()
    for files in (files for files in namesakes.values() if len(files) > 1):
        best, *others = sorted(files, key=_rank)
        lesser |= {file for file in others if _is_copy(file, best)}
    return lesser


def _identity(file: Path) -> tuple[str, ...]:
    folders = [folder for folder in file.parent.parts if not names.is_form_folder(folder)]
    stem = file.stem.casefold()
    for ending in _ENDINGS:  # as in 1.npy.png
        stem = stem.removesuffix(ending)
    patch = names.PATCH_NAME.fullmatch(file.stem)
    return (*folders, patch["chip"] if patch and _is_patch(file) else _PREVIEW_MARK.sub("", stem))


def _rank(file: Path) -> tuple[Any, ...]:
    ending = file.suffix.lower()
    patch_form = file.parent.name.casefold() if _is_patch(file) else ""  # Patch, Patch_Cal, Patch_RGB, Patch_Uint8
    is_marked = bool(_PREVIEW_MARK.search(file.stem.casefold()))
    return _ENDINGS.index(ending) if ending in _ENDINGS else -1, "rgb" in patch_form, patch_form, is_marked, file


def _is_copy(file: Path, best: Path) -> bool:
    """Two plain pictures may share a name by chance, as ``1.png`` and ``1.jpg``. Their pixels then decide."""
    if file == best:
        return False
    if best.suffix.lower() in _ARRAYS or _is_patch(file) or _PREVIEW_MARK.search(file.stem.casefold()):
        return True
    try:
        likeness = torch.corrcoef(torch.stack([_thumbnail_ranks(file), _thumbnail_ranks(best)]))[0, 1]
    except InputError:
        return True
    return bool(likeness > _LEAST_LIKENESS)


def _thumbnail_ranks(file: Path) -> torch.Tensor:
    with Image(file) as image:
        pixels = image[:, :].nan_to_num(0.0)
    ranks = torch.searchsorted(pixels.flatten().sort().values, pixels).float()  # so that a stretch changes nothing
    return adaptive_avg_pool2d(ranks[None], _THUMBNAIL_SIDE).flatten()


def _is_raw(file: Path) -> bool:
    return file.suffix.removeprefix(".").isdigit()


def _is_patch(file: Path) -> bool:
    return bool(names.PATCH_FOLDER.fullmatch(file.parent.name))
