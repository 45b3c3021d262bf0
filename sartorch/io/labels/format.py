"""What a format of box labels says of itself, and what its readers share."""

import logging
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from sartorch.io.labels.box import Box, Size
from sartorch.io.labels.image_index import ImageIndex

log = logging.getLogger(__name__)


class Labelled(NamedTuple):
    """An image and its boxes."""

    image: Path
    boxes: list[Box]
    label_file: Path | None = None  #: where the boxes came from; the first, if from several
    size: Size | None = None  #: of the image, as that file gives it


class LabelFormat(NamedTuple):
    """One way to store boxes."""

    suffixes: tuple[str, ...]  #: of its files, in lower case
    recognises: Callable[[Path], bool]  #: a file with such a suffix as one of them
    read: Callable[[list[Path], ImageIndex], Iterator[Labelled]]  #: from all the folder's files
    lists_empty_images: bool  #: if so, an image that it leaves out is unlabelled; if not, it has no targets


def matched(entries: Iterable[Labelled], images: ImageIndex) -> Iterator[Labelled]:
    """Files of one image each, with that image's path in place of the name that they give it."""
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


def texts_of_images(files: list[Path], images: ImageIndex) -> dict[Path, Path]:
    """Each text file that is named as an image is, with that image."""
    return {file: image for file in with_suffix(files, ".txt") if (image := images.find(file.name, file))}


def with_suffix(files: list[Path], suffix: str) -> list[Path]:
    """In any case."""
    return [file for file in files if file.suffix.lower() == suffix]
