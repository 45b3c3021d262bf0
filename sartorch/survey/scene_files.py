"""Sort the user's files into scenes: join the polarisations of one, and split a stack into its dates."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sartorch.errors import InputError
from sartorch.io.bands import polarisation_in, without_polarisation
from sartorch.io.files import find_images, scenes_among
from sartorch.io.formats.picture import SUFFIXES as PICTURE_SUFFIXES
from sartorch.io.formats.table import open_source
from sartorch.io.image import Image
from sartorch.io.scene import dates_in
from sartorch.io.source import BandChoice, Source
from sartorch.survey.arrays import ArrayImage, is_array
from sartorch.survey.given import as_path

_SAME_PLACE = 1e-6  # degrees
_NEVER_STACKS = (*PICTURE_SUFFIXES, ".zip", ".npy", ".mat")  # and so need not be opened beforehand


class SceneFiles(NamedTuple):
    """The files that hold one scene's pixels."""

    files: tuple[Path, ...]  #: one, or one for each polarisation
    date: int  #: its position among the files' dates
    name: str  #: the first file's path, with the date if there are several
    opener: Callable[[Path, BandChoice, ExitStack], Source] = open_source  #: an array brings its own


def scene_files(given: Sequence[Any], masks: Sequence[Path] = (), band: BandChoice = None) -> list[SceneFiles]:
    """List the scenes in these files and folders, without the masks that lie among them; then those in the arrays."""
    paths = [as_path(each) for each in given if not is_array(each)]
    arrays = list(filter(is_array, given))
    left_out = {mask.resolve() for mask in masks}
    files = []
    for path in paths:
        found = [file for file in find_images([path], containers=True) if file.resolve() not in left_out]
        files += scenes_among(found, path) if path.is_dir() else found
    if not files and not arrays:
        raise InputError("There is no scene to search. Give an image, a product or a folder, apart from the mask.")
    scenes = [SceneFiles(each, 0, str(each[0])) for each in _by_scene(files, band)]
    for number, array in enumerate(arrays):
        image = ArrayImage(array, f"array {number}" if len(arrays) > 1 else "array")
        scenes.append(SceneFiles((image.path,), 0, str(image.path), image.open))
    return [date for scene in scenes for date in _by_date(scene, band)]


def _by_scene(files: list[Path], band: BandChoice) -> Iterator[tuple[Path, ...]]:
    """Join the files of a scene's polarisations, with the co-polarised one first, or keep only that of ``band``."""
    times_named = Counter(files)
    groups = defaultdict(list)
    for position, file in enumerate(files):
        is_polarised = polarisation_in(file.stem) and times_named[file] == 1
        groups[(file.parent, without_polarisation(file.name)) if is_polarised else position].append(file)
    for group in groups.values():
        siblings = sorted(group, key=lambda file: len(set(polarisation_in(file.stem))))
        wanted = [file for file in siblings if isinstance(band, str) and polarisation_in(file.stem) == band.upper()]
        if not wanted and len(siblings) > 1 and _are_one_scene(siblings):
            yield tuple(siblings)
        else:
            yield from ((file,) for file in wanted or siblings)


def _are_one_scene(files: list[Path]) -> bool:
    """Tell whether files have one size and the same dates, and their corners one place or none."""
    layouts = set()
    corners = []
    for file in files:
        try:
            with Image(file, scale="amplitude") as image:
                layouts.add((image.shape, *(each.time for each in image.acquisitions()[1:])))
                height, width = image.shape
                locate = image.source.locate
                corners.append(locate(np.array([0.0, width]), np.array([0.0, height])) if locate else np.zeros((2, 2)))
        except InputError:
            return False
    return len(layouts) == 1 and bool(np.ptp(corners, axis=0).max() < _SAME_PLACE)


def _by_date(scene: SceneFiles, band: BandChoice) -> list[SceneFiles]:
    """Split a stack into one scene for each date."""
    first = scene.files[0]
    dates = []
    if scene.opener is not open_source or (first.is_file() and first.suffix.lower() not in _NEVER_STACKS):
        with suppress(InputError):  # the search reports it
            dates = dates_in(first, band, opener=scene.opener)
    if len(dates) < 2:
        return [scene]
    return [scene._replace(date=position, name=f"{first} ({date})") for position, date in enumerate(dates)]
