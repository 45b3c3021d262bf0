"""Data sets that hold each chip in several forms, of which only the best is wanted."""

import logging
from pathlib import Path

from sartorch.data import names

log = logging.getLogger(__name__)


def one_copy_each(images: list[Path]) -> list[Path]:
    """The images without the lesser copies, which are counted in a message."""
    lesser = _mstar_previews(images) | _lesser_sample_copies(images)
    kept = [file for file in images if file not in lesser]
    if skipped := len(images) - len(kept):
        log.warning("Skipped %d previews and second copies of chips that are there in a better form.", skipped)
    return kept


def _mstar_previews(images: list[Path]) -> set[Path]:
    """MSTAR's discs have a JPEG beside each raw chip: ``HB1.JPG`` or ``HB1.000.JPG`` beside ``HB1.000``."""
    raw = {file.with_suffix("") for file in images if file.suffix.removeprefix(".").isdigit()}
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
