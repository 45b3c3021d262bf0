"""MSTAR's discs: folders such as ``17_DEG/BMP2/SN_9563``, a preview beside each raw chip, and photographs."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from sartorch.data.chipset import Chip
from sartorch.data.names import MSTAR_NAME, SERIALS, mstar_class
from sartorch.io.text import name_key

log = logging.getLogger(__name__)

_SERIAL_FOLDER = re.compile(f"(sn)?({SERIALS})")
_DEPRESSION_FOLDER = re.compile(r"(?P<degrees>\d\d)deg(rees?)?")
_DOCUMENT_FOLDER = re.compile(r"html?\w*|docs?|\w*pics|photo\w*", re.IGNORECASE)


def describe(file: Path, root: Path) -> dict[str, Any]:
    """Return the class, serial and depression that MSTAR's folders give a chip; nothing for other data.

    The folders above the root count only if those under it are MSTAR's, or the file is named as on its discs.
    """
    folders = file.relative_to(root).parent.parts
    if "label" not in from_mstar_folders(folders) and not file.name.upper().startswith("HB"):
        return {}
    above = root.resolve().parts[-6:]  # the root may lie some folders deep in one of the discs
    return from_mstar_folders([*above, *folders])


def from_mstar_folders(folders: Sequence[str]) -> dict[str, Any]:
    """Return the class, serial and depression that folders such as ``17_DEG/BMP2/SN_9563`` give."""
    found: dict[str, Any] = {}
    for key in map(name_key, folders):
        if match := MSTAR_NAME.fullmatch(key):
            found["label"] = mstar_class(key)
            found["serial"] = match["serial"] or ""
        elif match := _DEPRESSION_FOLDER.fullmatch(key):
            found["depression"] = float(match["degrees"])
        elif _SERIAL_FOLDER.fullmatch(key) and ("label" in found or "depression" in found):
            found["serial"] = key
            if key.startswith("a"):  # the disc of T72 variants has no class folder
                found.setdefault("label", "T72")
    return found


def is_raw(file: Path) -> bool:
    """Return whether a file has a number as its suffix, as MSTAR's raw chips have."""
    return file.suffix.removeprefix(".").isdigit()


def previews(images: list[Path]) -> set[Path]:
    """Return the JPEGs beside raw chips, such as ``HB1.JPG`` or ``HB1.000.JPG`` beside ``HB1.000``."""
    raw = {file.with_suffix("") for file in images if is_raw(file)}
    found = set()
    for file in images:
        if file.suffix.lower() in (".jpg", ".jpeg"):
            bare = file.with_suffix("")
            if bare in raw or bare.with_suffix("") in raw:
                found.add(file)
    return found


def without_photographs(chips: list[Chip]) -> list[Chip]:
    """Drop the photographs of the vehicles that the documentation on MSTAR's discs holds."""
    if not any(chip.depression is not None and mstar_class(chip.label) for chip in chips):
        return chips
    photographs = [chip for chip in chips if chip.depression is None and _is_photograph(chip)]
    if photographs:
        log.warning("Skipped %d photographs among MSTAR's chips, such as %s.", len(photographs), photographs[0].file)
    skipped = set(photographs)
    return [chip for chip in chips if chip not in skipped]


def _is_photograph(chip: Chip) -> bool:
    from PIL import Image

    if any(_DOCUMENT_FOLDER.fullmatch(folder) for folder in PurePosixPath(chip.name).parent.parts):
        return True
    try:
        with Image.open(chip.file or "", formats=["JPEG", "PNG", "BMP"]) as picture:
            picture.thumbnail((64, 64))
            red, green, blue = (channel.tobytes() for channel in picture.convert("RGB").split())
    except (OSError, ValueError, Image.DecompressionBombError):
        return False
    return not red == green == blue
