"""Which of the user's files are scenes, and which belong together as the polarisations of one."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.band_names import is_auxiliary, polarisation_in, without_polarisation
from sartorch.io.files import find_images
from sartorch.io.formats.vrt import vrt_sources
from sartorch.io.image import Image
from sartorch.io.source import BandChoice

log = logging.getLogger(__name__)

SceneFiles = tuple[Path, ...]  #: one file, or one for each polarisation

_SAME_PLACE = 1e-6  # degrees


def scene_files(paths: Sequence[PathLike], mask: PathLike | None = None, band: BandChoice = None) -> list[SceneFiles]:
    """The scenes that ``paths`` name or hold, but for the mask, which may lie among them."""
    files = []
    for path in map(Path, paths):
        found = find_images([path], containers=True)
        files += _scenes_among(found) if path.is_dir() else found
    if mask is not None:
        files = [file for file in files if file.resolve() != Path(mask).resolve()]
    if not files:
        raise InputError("There is no scene to search. Give an image, a product or a folder, apart from the mask.")
    return [scene for siblings in _by_name(files) for scene in _scenes_of(siblings, band)]


def _scenes_among(files: list[Path]) -> list[Path]:
    """Of a folder's images: not the angles and heights beside polarisations, nor a VRT of files that are there."""
    products = {file.parent for file in files if polarisation_in(file.stem)}
    auxiliary = {file for file in files if file.parent in products and _is_auxiliary_file(file)}
    present = {file.resolve() for file in files}
    skipped = sorted(auxiliary | {file for file in files if _repeats(file, present)})
    if skipped:
        log.info("Skipped %d files that only go with a scene, such as %s.", len(skipped), skipped[0])
    return [file for file in files if file not in skipped]


def _is_auxiliary_file(file: Path) -> bool:
    return not polarisation_in(file.stem) and is_auxiliary(file.stem)


def _repeats(file: Path, present: set[Path]) -> bool:
    with suppress(InputError, OSError):  # it is then searched, and its fault reported
        return file.suffix.lower() == ".vrt" and not present.isdisjoint(vrt_sources(file))
    return False


def _by_name(files: list[Path]) -> list[list[Path]]:
    """Files whose paths differ in the polarisation alone, the like one first."""
    groups = defaultdict(list)
    for position, file in enumerate(files):
        is_polarised = polarisation_in(file.stem) and files.count(file) == 1
        groups[(file.parent, without_polarisation(file.name)) if is_polarised else position].append(file)
    return [sorted(group, key=lambda file: len(set(polarisation_in(file.stem)))) for group in groups.values()]


def _scenes_of(siblings: list[Path], band: BandChoice) -> list[SceneFiles]:
    wanted = [file for file in siblings if isinstance(band, str) and polarisation_in(file.stem) == band.upper()]
    if wanted:
        return [(file,) for file in wanted]
    if len(siblings) > 1 and _share_grid(siblings):
        return [tuple(siblings)]
    return [(file,) for file in siblings]


def _share_grid(files: list[Path]) -> bool:
    """Whether they have one size, and their corners one place or none."""
    shapes = set()
    corners = []
    for file in files:
        try:
            with Image(file, scale="amplitude") as image:
                shapes.add(image.shape)
                height, width = image.shape
                locate = image.source.locate
                corners.append(locate(np.array([0.0, width]), np.array([0.0, height])) if locate else np.zeros((2, 2)))
        except InputError:
            return False
    return len(shapes) == 1 and bool(np.ptp(corners, axis=0).max() < _SAME_PLACE)
