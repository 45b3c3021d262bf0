"""Tell which images two tables mean alike, whose paths may start from other folders or be of another machine."""

import filecmp
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

from sartorch.errors import InputError
from sartorch.io.bands import without_polarisation
from sartorch.io.scene import Scene

_Parts = tuple[str, ...]
_DATED = re.compile(r"(19|20)\d\d-?[01]\d-?[0-3]\d")  # a name with a date in it is of one scene wherever it lies


def spell_alike(
    found: Iterable[str], truth: Iterable[str], folders: Sequence[Path], are_timed: bool, on_map: bool
) -> tuple[dict[str, str], dict[str, str]]:
    """Map the names of each side to one spelling. A true name takes the found one whose path ends most like it.

    Args:
        found: The images of the detections.
        truth: Those of the truth. One may be the folder of an image, as in xView3.
        folders: Where relative paths may start.
        are_timed: Whether every row has a time, which then keeps apart what the names do not.
        on_map: Whether the comparison is on the map, where a folder may stand for several images.

    Raises:
        InputError: A name fits several of the other side.
    """
    found_parts, true_parts = ({name: _parts(name) for name in sorted(set(names) - {""})} for names in (found, truth))
    images, true_images = ({parts: name for name, parts in each.items()} for each in (found_parts, true_parts))
    by_ending = defaultdict(list)
    for image in images:
        for whole in (image, image[:-1]):
            for start in range(len(whole)):
                by_ending[whole[start:]].append((image, whole))

    def ending_of(parts: _Parts) -> _Parts:
        return next((parts[start:] for start in range(len(parts)) if parts[start:] in by_ending), ())

    claims: dict[_Parts, _Parts] = {}  # for a found image, the true one
    for parts in sorted(true_images, key=lambda parts: (parts not in images, -len(ending_of(parts)))):
        name, ending = true_images[parts], ending_of(parts)
        fitting = {
            image: whole
            for image, whole in ([(parts, parts)] if parts in images else by_ending.get(ending, []))
            if (ending in (parts, whole) or are_timed or _was_moved(name, images[image], ending, folders))
            and (image not in claims or (ending_of(claims[image]) == ending and claims[image] != image))
        }
        rivals = [claims[image] for image in fitting if image in claims]
        is_folder = on_map and all(image != whole for image, whole in fitting.items())
        if not are_timed and (rivals or (len(fitting) > 1 and not is_folder)):
            one, *several = [images[image] for image in fitting] + [name, *(true_images[each] for each in rivals)]
            one, several = (one, several) if rivals else (name, [one, *several])
            raise InputError(
                f"The image {one!r} may be {several[0]!r} or {several[1]!r}. Give both tables its folder, or its time."
            )
        if rivals:
            true_images[parts] = true_images[rivals[0]]
        else:
            claims |= dict.fromkeys(fitting, parts)
    images |= {image: true_images[parts] for image, parts in claims.items()}
    return (
        {"": ""} | {name: images[parts] for name, parts in found_parts.items()},
        {"": ""} | {name: true_images[parts] for name, parts in true_parts.items()},
    )


def image_size(image: str, folders: Sequence[Path]) -> tuple[float, float]:
    """Return an image's number of pixels and the square metres of each, or NaN."""
    for folder in folders:
        with suppress(InputError), Scene([folder / image], scale=None) as scene:
            return math.prod(scene.shape), math.prod(scene.resolution or [math.nan])
    return math.nan, math.nan


def _parts(name: str) -> _Parts:
    """Split a path into its folders and its name, without case, polarisation or ending."""
    path = PurePosixPath(without_polarisation(name).casefold())
    stem = path.stem if path.suffix[1:].isalnum() and not path.suffix[1:].isdigit() else path.name
    return *(part for part in path.parent.parts if part != ".."), stem


def _was_moved(first: str, second: str, ending: _Parts, folders: Sequence[Path]) -> bool:
    """Tell whether paths that end alike and start from unlike folders are of one image.

    If both files are there, their bytes decide. Otherwise they must share a folder's name, or a name with a date.
    """
    files = [next(filter(Path.is_file, (folder / name for folder in folders)), None) for name in (first, second)]
    if files[0] and files[1] and files[0].suffix == files[1].suffix:
        return filecmp.cmp(files[0], files[1], shallow=False)
    return len(ending) > 1 or bool(_DATED.search(ending[-1]))
