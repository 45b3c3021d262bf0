"""The YAML that describes a YOLO data set: where its splits are, its classes' names, and its keypoints."""

import logging
import os
import re
from pathlib import Path
from typing import Any

from sartorch.errors import InputError
from sartorch.io.labels.split_names import split_name
from sartorch.io.text.decoding import read_text
from sartorch.io.text.yaml_files import parse_yaml

log = logging.getLogger(__name__)

YAML_SUFFIXES = (".yaml", ".yml")
_OWN_KEY = re.compile(r"^(names|train|kpt_shape)[ \t]*:", re.MULTILINE)


def read_data_yaml(file: Path) -> dict[Any, Any]:
    """Empty for any other file."""
    if file.suffix.lower() not in YAML_SUFFIXES or not _OWN_KEY.search(text := read_text(file)):
        return {}
    content = parse_yaml(text, file)
    return content if isinstance(content, dict) else {}


def class_names(file: Path) -> list[str]:
    """By their numbers."""
    names = read_data_yaml(file).get("names", [])  # a list, or a mapping from class numbers
    try:
        return [str(index if names[index] is None else names[index]) for index in range(len(names))]
    except (LookupError, TypeError) as error:
        raise InputError(f"{file} does not list class names from 0 under `names`. Correct it.") from error


def described_folder(file: Path) -> Path:
    """That of the data set: its ``path`` if that is there, and else the file's own."""
    named = file.parent / str(read_data_yaml(file).get("path") or "")
    return Path(os.path.normpath(named)) if os.path.isdir(named) else file.parent  # noqa: PTH112 - it never raises


def described_splits(file: Path) -> list[tuple[str, Path]]:
    """Each folder or list that it names, with its split. The test set's come last."""
    content = read_data_yaml(file)
    places = []
    for key in ("train", "val", "valid", "test"):
        named = content.get(key)
        for name in named if isinstance(named, list) else [named]:
            if isinstance(name, str) and (place := _place(name, described_folder(file))):
                places.append((split_name(key), place))
            elif isinstance(name, str):
                log.warning("%s names %s as its %s set, which is not there. Correct that path.", file, name, key)
    return places


def _place(name: str, folder: Path) -> Path | None:
    """Such a path often starts on another machine, or a folder too high. Its longest end that is here counts."""
    parts = [part for part in re.split(r"[\\/]", name) if part not in ("", ".", "..")]
    candidates = [folder.joinpath(*parts[start:]) for start in range(len(parts))] or [folder]
    return next(filter(os.path.exists, candidates), None)
