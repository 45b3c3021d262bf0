"""What the names in a data set refer to: the split that one states, and the image that a label file means."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.bands import without_polarisation
from sartorch.io.labels.shapes import Labelled
from sartorch.io.text import name_key, tidy

log = logging.getLogger(__name__)

#: What a table may call the column that names its images, the likeliest first.
IMAGE_COLUMNS = (
    *("image", "filename", "file", "path", "filepath", "imagepath", "imagename", "imageid", "img"),
    *("id", "name"),  # these may be of something else
)
_SPLIT = re.compile(r"(?:(train|test)(?:ing)?|(val)(?:id|idation)?)(?:\d{4}|set|data)?")  # as train2017 and test_set
_FEW = 8  # up to so many images of one name are all compared


def split_name(name: str) -> str:
    """Return ``train``, ``val`` or ``test`` for the usual names of those splits, and an empty string for others."""
    split = _SPLIT.fullmatch(name_key(name))
    return split[1] or split[2] if split else ""


def first_split(names: Iterable[str]) -> str:
    """Return the split of the first of the names that states one."""
    return next(filter(None, map(split_name, names)), "")


def split_in_words(names: Iterable[str]) -> str:
    """Return the first split that a name or a word in it states, as ``instances_train2017`` does."""
    return first_split(word for name in names for word in [name, *re.split(r"[\W_]", name)])


class ImageIndex:
    """An index of a data set's images by their stem. Of several with one stem, the nearest to the label file counts."""

    def __init__(self, files: list[Path]) -> None:
        self.files = files
        self._by_stem: dict[str, list[Path]] = defaultdict(list)
        self._by_folder: dict[Path, dict[str, set[Path]]] = {}  # under the first image of each common name
        for file in files:
            self._by_stem[tidy(file.stem).casefold()].append(file)

    def find(self, name: str, label_file: Path) -> Path | None:
        """Return the image that ``label_file`` means by ``name``, which may have folders and any suffix, or none."""
        given = Path(tidy(name).replace("\\", "/").casefold())
        # In a name that has no suffix, a dot belongs to the stem.
        matches = self._by_stem.get(given.stem) or self._by_stem.get(given.name, [])
        if len(matches) <= 1:
            return matches[0] if matches else None
        mentioned = {*given.parent.parts, *_folders(label_file), split_in_words([label_file.stem])} - {""}
        return _nearest(self._shortlist(matches, mentioned), mentioned, given, label_file)

    def with_siblings(self, image: Path) -> list[Path]:
        """Return an image and the files of its other polarisations."""
        name = without_polarisation(image.name)
        if name == image.name:
            return [image]
        return [file for file in self.files if file.parent == image.parent and without_polarisation(file.name) == name]

    def is_name(self, name: str) -> bool:
        """Return whether this is the whole name of some image, with or without its suffix."""
        given = Path(name.replace("\\", "/").casefold())
        return given.name in self._by_stem or (given.stem in self._by_stem and given.suffix[1:].isalnum())

    def require(self, name: str, label_file: Path) -> Path:
        """Return the image as ``find`` does, and raise ``InputError`` if there is none."""
        if (file := self.find(name, label_file)) is None:
            raise InputError(f"{label_file} lists the image {name}, which is not there. Add it, or delete its rows.")
        return file

    def _shortlist(self, namesakes: list[Path], mentioned: set[str]) -> list[Path]:
        """Narrow many images of one name down to those in the rarest of the mentioned folders."""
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
    """Return the match whose folders best fit those of the name and of the label file, or that file's split.

    Ties go to the same suffix, and then to the words in folders' names: ``Annotations_sub`` fits ``JPEGImages_sub``.
    """

    def nearness(file: Path) -> tuple[int, bool, int]:
        folders = _folders(file)
        fit = sum(1 if folder in mentioned or split_name(folder) in mentioned else -1 for folder in folders)
        return fit, file.name.casefold() == given.name, -len(_later_words(folders) ^ _later_words(mentioned))

    best, *others = sorted(matches, key=nearness, reverse=True)
    if others and nearness(best) == nearness(others[0]):
        raise InputError(f"{label_file} could mean {best} or {others[0]}. Rename one of them.")
    return best


def _later_words(folders: Iterable[str]) -> set[str]:
    return {word for folder in folders for word in re.split(r"[\W_]", folder)[1:]}


def _folders(file: Path) -> list[str]:
    return file.as_posix().casefold().split("/")[:-1]


def matched(entries: Iterable[Labelled], images: ImageIndex) -> Iterator[Labelled]:
    """Match label files of one image each to their images, and warn of those whose image is missing."""
    orphans = []
    for entry in entries:
        file = entry.label_file or entry.image
        # The label file's own name comes first: the one within is often left over from before a renaming.
        if image := images.find(file.name, file) or images.find(str(entry.image), file):
            yield entry._replace(image=image)
        else:
            orphans.append(file)
    if orphans:
        log.warning("Skipped %d label files whose image is not there, such as %s.", len(orphans), orphans[0])
