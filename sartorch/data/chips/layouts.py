"""What a folder of chips shows only as a whole: folders that are scenes, photographs, copies of one chip."""

import logging
import re
from collections import Counter
from pathlib import Path, PurePosixPath

from sartorch.data import names
from sartorch.data.chips.chipset import Chip
from sartorch.io.band_names import polarisation_in, without_polarisation
from sartorch.io.labels.split_names import split_name

log = logging.getLogger(__name__)

_SCENE_FOLDER = re.compile(
    r"(s1[a-d]|gf3|tsx1?|tdx1?|rs2|csks?\d?|alos2?|iceye)_.*\d.*|(scene|pass)[\W_]?\d+", re.IGNORECASE
)
_LEADING_WORDS = re.compile(r"[^\W\d_]+(?:[ _-][^\W\d_]{2,})*(?=[ _-]?\d|[ _-][xy]\d)")
_AUGMENTED = re.compile(  # the first as Roboflow writes it
    r"(_(png|jpe?g|bmp|tiff?))?\.rf\.[0-9a-f]{32}$|([ _-]+(aug(mented)?|[hv]?flip(ped)?(_?(h|v|lr|ud))?|mirror(ed)?"
    r"|rot(ated?)?_?(90|180|270)|copy)_?\d*)+$|^aug(mented)?_?\d*_",
    re.IGNORECASE,
)
_DOCUMENT_FOLDER = re.compile(r"html?\w*|docs?|\w*pics|photo\w*", re.IGNORECASE)


def named_in_scenes(images: list[Path], root: Path) -> dict[Path, dict[str, str]]:
    """The label and group of each image, if the folders are scenes and not classes. Else nothing."""
    metadata = {}
    above_scenes = set()
    for file in images:
        folders = file.relative_to(root).parent.parts
        if "label" in names.from_mstar_folders(folders) or names.from_sample_name(file.name):
            return {}
        own = [folder for folder in folders if not names.is_format_folder(folder) and not split_name(folder)]
        if found := _label_and_scene(file, own):
            label, scene = found
            metadata[file] = {"label": label, "group": scene}
            above_scenes.add(tuple(own[: own.index(scene)] if scene else own))
    has_classes = len({each["label"] for each in metadata.values()}) > 1
    lies_in_classes = len(above_scenes) > 1 and not any(
        names.PATCH_FOLDER.fullmatch(file.parent.name) for file in metadata
    )
    return metadata if has_classes and not lies_in_classes and 2 * len(metadata) > len(images) else {}


def _label_and_scene(file: Path, folders: list[str]) -> tuple[str, str] | None:
    scenes = [folder for folder in folders if _SCENE_FOLDER.fullmatch(folder)]
    if scenes and folders[-1] != scenes[-1]:  # a scene's chips, sorted into class folders
        return folders[folders.index(scenes[-1]) + 1], scenes[-1]
    patch = names.PATCH_NAME.fullmatch(file.stem)
    if patch and (scenes or not folders or names.PATCH_FOLDER.fullmatch(file.parent.name)):
        return patch["label"], folders[-1] if folders else ""
    words = _LEADING_WORDS.match(file.stem)
    return (words[0], scenes[-1]) if words and scenes else None


def without_photographs(chips: list[Chip]) -> list[Chip]:
    """MSTAR's discs also hold documentation, with photographs of the vehicles."""
    if not any(chip.depression is not None and names.mstar_class(chip.label) for chip in chips):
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


def join_polarisations(chips: list[Chip]) -> None:
    """Put chips into one group whose names differ in the polarisation alone: they show one target."""
    polarised = [chip for chip in chips if not chip.group and polarisation_in(PurePosixPath(chip.name).stem)]
    shared_names = Counter(without_polarisation(chip.name) for chip in polarised)
    for chip in polarised:
        if shared_names[without_polarisation(chip.name)] > 1:
            chip.group = without_polarisation(chip.name)


def join_augmented(chips: list[Chip]) -> None:
    """Put chips into one group whose names say that they were made from one: ``1.png`` and ``1_flip.png``."""
    paths = {chip: PurePosixPath(chip.name) for chip in chips if not chip.group}
    originals = {chip: (chip.label, _AUGMENTED.sub("", path.stem)) for chip, path in paths.items()}
    marked = {original for chip, original in originals.items() if original[1] != paths[chip].stem}
    counts = Counter(originals.values())
    for chip, original in originals.items():
        if original in marked and counts[original] > 1:
            chip.group = "/".join(original)
