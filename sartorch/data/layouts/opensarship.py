"""OpenSARShip, and data sets like it: a folder for each scene, and the class in a chip's name or in a folder below."""

import re
from pathlib import Path

from sartorch.data.layouts.mstar import from_mstar_folders
from sartorch.data.layouts.sample import from_sample_name
from sartorch.data.names import is_format_folder
from sartorch.io.labels.names import split_name

# OpenSARShip keeps each ship in Patch, Patch_Cal, Patch_RGB and Patch_Uint8, named as Visual_Cargo_x12_y34_vh.tif.
_PATCH_FOLDER = re.compile(r"patch(_\w+)?", re.IGNORECASE)
_PATCH_NAME = re.compile(
    r"(?:(?:visual|\w*rgb|pauli\w*?|cal)_)?(?P<chip>(?P<label>.+?)_x\d+_y\d+)(?:_[hv]{2})?", re.IGNORECASE
)
_SCENE_FOLDER = re.compile(
    r"(s1[a-d]|gf3|tsx1?|tdx1?|rs2|csks?\d?|alos2?|iceye)_.*\d.*|(scene|pass)[\W_]?\d+", re.IGNORECASE
)
_LEADING_WORDS = re.compile(r"[^\W\d_]+(?:[ _-][^\W\d_]{2,})*(?=[ _-]?\d|[ _-][xy]\d)")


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
        if "label" in from_mstar_folders(folders) or from_sample_name(file.name):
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
