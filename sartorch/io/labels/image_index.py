"""Finding the image that a label file or a list names."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from sartorch.errors import InputError
from sartorch.io.labels.split_names import split_in_words, split_name
from sartorch.io.text.decoding import tidy


class _Nearness(NamedTuple):
    """How well an image fits a name. The ending counts only between images whose folders fit equally."""

    folders: int  #: how many of its folders the label mentions, less how many it does not
    same_ending: bool
    words: int  #: likewise for the words in its folders' names, as ``Annotations_sub`` goes with ``JPEGImages_sub``


class ImageIndex:
    """A data set's images, found by name without the ending, and of several with one name, the nearest."""

    def __init__(self, files: list[Path]) -> None:
        self.files = files
        self._by_stem: dict[str, list[Path]] = defaultdict(list)
        for file in files:
            self._by_stem[tidy(file.stem).casefold()].append(file)

    def find(self, name: str, label_file: Path) -> Path | None:
        """The image that ``label_file`` means by ``name``, which may have folders and any ending, or none."""
        given = Path(tidy(name).replace("\\", "/").casefold())
        # In a name that has no ending, a dot belongs to the stem.
        matches = self._by_stem.get(given.stem) or self._by_stem.get(given.name)
        if not matches:
            return None
        if len(matches) == 1:
            return matches[0]
        return _nearest(matches, given, label_file)

    def require(self, name: str, label_file: Path) -> Path:
        """``find``, for an image that must be there."""
        file = self.find(name, label_file)
        if file is None:
            raise InputError(f"{label_file} lists the image {name}, which is not there. Add it, or delete its rows.")
        return file


def _nearest(matches: list[Path], given: Path, label_file: Path) -> Path:
    """The match whose folders are most like those of the name and of the label file, or like that file's split."""
    mentioned = {*given.parent.parts, *_folders(label_file), split_in_words([label_file.stem])} - {""}

    def nearness(file: Path) -> _Nearness:
        folders = _folders(file)
        fitting = sum(folder in mentioned or split_name(folder) in mentioned for folder in folders)
        others = len(folders) - fitting
        return _Nearness(
            fitting - others,
            file.name.casefold() == given.name,
            words=-len(_later_words(folders) ^ _later_words(mentioned)),
        )

    best, runner_up, *_ = sorted(matches, key=nearness, reverse=True)
    if nearness(best) == nearness(runner_up):
        raise InputError(f"{label_file} could mean {best} or {runner_up}. Rename one of them.")
    return best


def _later_words(folders: Iterable[str]) -> set[str]:
    return {word for folder in folders for word in re.split(r"[\W_]", folder)[1:]}


def _folders(file: Path) -> list[str]:
    return file.as_posix().casefold().split("/")[:-1]
