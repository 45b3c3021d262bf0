"""Finding the image that a label file or a list names."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from sartorch.errors import InputError
from sartorch.io.labels.split_names import split_in_words, split_name
from sartorch.io.text.decoding import tidy

#: What a table may call the column that names its images, the likeliest first.
IMAGE_COLUMNS = (
    "image",
    "filename",
    "file",
    "path",
    "filepath",
    "imagepath",
    "imagename",
    "imageid",
    "img",
    "id",
    "name",
)
_FEW = 8  # images of one name, which are all compared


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
        self._by_folder: dict[Path, dict[str, set[Path]]] = {}  # under the first image of each common name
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
        mentioned = {*given.parent.parts, *_folders(label_file), split_in_words([label_file.stem])} - {""}
        return _nearest(self._shortlist(matches, mentioned), mentioned, given, label_file)

    def is_name(self, name: str) -> bool:
        """Whether this is all of some image's name, with or without its ending."""
        given = Path(name.replace("\\", "/").casefold())
        return given.name in self._by_stem or (given.stem in self._by_stem and given.suffix[1:].isalnum())

    def require(self, name: str, label_file: Path) -> Path:
        """``find``, for an image that must be there."""
        file = self.find(name, label_file)
        if file is None:
            raise InputError(f"{label_file} lists the image {name}, which is not there. Add it, or delete its rows.")
        return file

    def _shortlist(self, namesakes: list[Path], mentioned: set[str]) -> list[Path]:
        """Of many images of one name, those in the rarest of the folders that are mentioned."""
        if len(namesakes) <= _FEW:
            return namesakes
        if namesakes[0] not in self._by_folder:
            self._by_folder[namesakes[0]] = defaultdict(set)
            for file in namesakes:
                folders = _folders(file)
                for key in (*folders, *map(split_name, folders), *_later_words(folders)):
                    self._by_folder[namesakes[0]][key].add(file)
        by_folder = self._by_folder[namesakes[0]]
        holders = sorted((by_folder[key] for key in mentioned | _later_words(mentioned) if key in by_folder), key=len)
        shortlist = set(namesakes if not holders else holders[0])
        for files in holders[1:]:
            if len(shortlist) > _FEW:
                shortlist = shortlist & files or shortlist
            elif len(files) <= _FEW:
                shortlist |= files
        return sorted(shortlist)


def _nearest(matches: list[Path], mentioned: set[str], given: Path, label_file: Path) -> Path:
    """The match whose folders are most like those of the name and of the label file, or like that file's split."""

    def nearness(file: Path) -> _Nearness:
        folders = _folders(file)
        fitting = sum(folder in mentioned or split_name(folder) in mentioned for folder in folders)
        others = len(folders) - fitting
        return _Nearness(
            fitting - others,
            file.name.casefold() == given.name,
            words=-len(_later_words(folders) ^ _later_words(mentioned)),
        )

    best, *others = sorted(matches, key=nearness, reverse=True)
    if others and nearness(best) == nearness(others[0]):
        raise InputError(f"{label_file} could mean {best} or {others[0]}. Rename one of them.")
    return best


def _later_words(folders: Iterable[str]) -> set[str]:
    return {word for folder in folders for word in re.split(r"[\W_]", folder)[1:]}


def _folders(file: Path) -> list[str]:
    return file.as_posix().casefold().split("/")[:-1]
