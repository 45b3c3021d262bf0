"""The public chip data sets whose layout has rules of its own. Every folder meets them, so they leave others alone.

- MSTAR's discs have folders such as ``17_DEG/BMP2/SN_9563``, a preview beside each raw chip, and photographs.
- SAMPLE has each chip three times, and its name gives its class, its angles and whether it is synthetic.
- OpenSARShip and its like have a folder for each scene, and the class in a chip's name or in a folder below.
"""

import logging
import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from sartorch.data.chipset import Chip
from sartorch.data.names import MSTAR_NAME, SERIALS, is_format_folder, mstar_class
from sartorch.io.formats.arrays import from_sample_azimuth
from sartorch.io.labels.names import split_name
from sartorch.io.text import name_key

log = logging.getLogger(__name__)

_SERIAL_FOLDER = re.compile(f"(sn)?({SERIALS})")
_DEPRESSION_FOLDER = re.compile(r"(?P<degrees>\d\d)deg(rees?)?")
_DOCUMENT_FOLDER = re.compile(r"html?\w*|docs?|\w*pics|photo\w*", re.IGNORECASE)
# Such as m1_synth_A_elevDeg_016_azCenter_031_49_serial_0ap00n.png.
_SAMPLE_NAME = re.compile(
    r"(?P<label>.+?)_(?P<origin>real|synth)_\w+?"
    r"_elevDeg_(?P<depression>\d+)"
    r"_azCenter_(?P<degrees>\d+)_(?P<hundredths>\d+)"
    r"(?:_serial_(?P<serial>[^.]+))?",
    re.IGNORECASE,
)
# OpenSARShip keeps each ship in Patch, Patch_Cal, Patch_RGB and Patch_Uint8, named as Visual_Cargo_x12_y34_vh.tif.
_PATCH_FOLDER = re.compile(r"patch(_\w+)?", re.IGNORECASE)
_PATCH_NAME = re.compile(
    r"(?:(?:visual|\w*rgb|pauli\w*?|cal)_)?(?P<chip>(?P<label>.+?)_x\d+_y\d+)(?:_[hv]{2})?", re.IGNORECASE
)
_SCENE_FOLDER = re.compile(
    r"(s1[a-d]|gf3|tsx1?|tdx1?|rs2|csks?\d?|alos2?|iceye)_.*\d.*|(scene|pass)[\W_]?\d+", re.IGNORECASE
)
_LEADING_WORDS = re.compile(r"[^\W\d_]+(?:[ _-][^\W\d_]{2,})*(?=[ _-]?\d|[ _-][xy]\d)")


def from_path(file: Path, root: Path) -> dict[str, Any]:
    """Return the fields of ``Chip`` that MSTAR's folders or SAMPLE's names give; nothing for other data.

    The folders above the root count only if those under it are MSTAR's, or the file is named as on its discs.
    """
    folders = file.relative_to(root).parent.parts
    is_mstar = "label" in _from_mstar_folders(folders) or file.name.upper().startswith("HB")
    # The root may lie some folders deep in one of the discs.
    fields = _from_mstar_folders([*root.resolve().parts[-6:], *folders]) if is_mstar else {}
    return fields | from_sample_name(file.name)


def _from_mstar_folders(folders: Sequence[str]) -> dict[str, Any]:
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


def from_sample_name(file_name: str) -> dict[str, Any]:
    """Return the metadata in one of SAMPLE's file names; nothing for any other name."""
    match = _SAMPLE_NAME.match(file_name)
    if not match:
        return {}
    return {
        "label": match["label"].upper(),
        "serial": match["serial"] or "",
        "depression": float(match["depression"]),
        "azimuth": from_sample_azimuth(float(f"{match['degrees']}.{match['hundredths']}")),
        "synthetic": match["origin"].lower() == "synth",
    }


def is_raw(file: Path) -> bool:
    """Return whether a file has a number as its suffix, as MSTAR's raw chips have."""
    return file.suffix.removeprefix(".").isdigit()


def lesser_copies(images: list[Path]) -> set[Path]:
    """Return MSTAR's previews, as ``HB1.JPG`` or ``HB1.000.JPG`` beside ``HB1.000``, and SAMPLE's second copies.

    Of SAMPLE's files of one name the ``.mat`` is best, and then the picture in ``qpm``.
    """
    raw = {file.with_suffix("") for file in images if is_raw(file)}
    jpegs = {file: file.with_suffix("") for file in images if raw and file.suffix.lower() in (".jpg", ".jpeg")}
    previews = {file for file, bare in jpegs.items() if bare in raw or bare.with_suffix("") in raw}
    of_sample = [file for file in images if _SAMPLE_NAME.match(file.name)]
    best: dict[str, Path] = {}
    for file in sorted(of_sample, key=lambda file: (file.suffix.lower() != ".mat", "qpm" not in file.parts)):
        best.setdefault(file.stem, file)
    return previews | {file for file in of_sample if file != best[file.stem]}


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


def patch_form(file: Path) -> str:
    """Return the name of a file's ``Patch`` folder in lower case, or an empty string if it is in no such folder."""
    return file.parent.name.casefold() if _PATCH_FOLDER.fullmatch(file.parent.name) else ""


def patch_name(file: Path) -> str | None:
    """Return the name that a ship's copies in the ``Patch`` folders share, or None for any other file."""
    patch = _PATCH_NAME.fullmatch(file.stem) if patch_form(file) else None
    return patch["chip"] if patch else None


def named_in_scenes(images: list[Path], root: Path) -> dict[Path, dict[str, str]]:
    """Return the label and group of each image if the folders are scenes and not classes, and else nothing."""
    metadata = {}
    above_scenes = set()
    for file in images:
        folders = file.relative_to(root).parent.parts
        if "label" in _from_mstar_folders(folders) or from_sample_name(file.name):
            return {}
        own = [folder for folder in folders if not is_format_folder(folder) and not split_name(folder)]
        if found := _label_and_scene(file, own):
            label, scene = found
            metadata[file] = {"label": label, "group": scene}
            above_scenes.add(tuple(own[: own.index(scene)] if scene else own))
    has_classes = len({each["label"] for each in metadata.values()}) > 1
    lies_in_classes = len(above_scenes) > 1 and not any(map(patch_form, metadata))
    return metadata if has_classes and not lies_in_classes and 2 * len(metadata) > len(images) else {}


def _label_and_scene(file: Path, folders: list[str]) -> tuple[str, str] | None:
    scenes = [folder for folder in folders if _SCENE_FOLDER.fullmatch(folder)]
    if scenes and folders[-1] != scenes[-1]:  # a scene's chips, sorted into class folders
        return folders[folders.index(scenes[-1]) + 1], scenes[-1]
    patch = _PATCH_NAME.fullmatch(file.stem)
    if patch and (scenes or not folders or patch_form(file)):
        return patch["label"], folders[-1] if folders else ""
    words = _LEADING_WORDS.match(file.stem)
    return (words[0], scenes[-1]) if words and scenes else None
