"""Line up a table of detections with one of the truth, which may write paths, times and coordinates differently."""

import filecmp
import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from sartorch.errors import InputError
from sartorch.io.bands import without_polarisation
from sartorch.io.geo.earth import PASS_SECONDS, in_space
from sartorch.io.geo.frames import DataFrame, concatenated, shapes_of, without_shapes
from sartorch.io.labels.records import by_keys, targets_in
from sartorch.io.labels.shapes import CORNERS
from sartorch.io.labels.verdicts import CLUTTER, COLUMN, as_labelled, pixel_boxes
from sartorch.io.tables import numbers, row_error, texts
from sartorch.io.text import column_name
from sartorch.survey.coverage import DAY
from sartorch.survey.pairs import nearest

log = logging.getLogger(__name__)

_SUMS = ("total", "totals", "grand total", "sum")  # the first cell of a row that a spreadsheet adds
_MOST_PIXELS = 200_000  # along a side; no image has so many
_SAME_REGION = 20_000  # metres
_ARRAYS = ("the ndarray", "the Tensor")  # which are in pixels by definition
_DATED = re.compile(r"(19|20)\d\d-?[01]\d-?[0-3]\d")  # a name with a date in it is of one scene wherever it lies

_Parts = tuple[str, ...]  # of a path


class Aligned(NamedTuple):
    """The detections and the truth in the same terms.

    Both frames have the columns of ``targets_in``, with ``score``, the box's corners and its centre ``x`` and ``y``. A
    point's box has no area. Their column ``scene`` is the image's name as both spell it, or empty if it plays no part.
    In pixels, it has a number too for each date of an image that has several.
    """

    found: DataFrame
    truth: DataFrame
    on_map: bool  #: whether they are to be compared there, and not in pixels
    images: list[str]  #: all that either names, those with nothing in them too, once for each of their dates
    sources: str  #: what a message calls the two tables


def align(detections: DataFrame, truths: DataFrame, prefer_map: bool, folders: Sequence[Path]) -> Aligned:
    """Line up two tables, as ``as_table`` gives them. The images that they name are sought in the ``folders``."""
    sources = f"{detections.attrs['source']} and {truths.attrs['source']}"
    found, truth = _without_marks(_placed(detections)), _by_verdicts(_placed(truths))
    found = _in_true_units(found, truth, detections)
    truth = _in_true_units(truth, found, truths)
    have_places, have_pixels = (all(each[name].notna().all() for each in (found, truth)) for name in ("lon", "x"))
    if not have_places and not have_pixels:
        raise InputError(
            f"{sources} cannot be compared. Give every row of both lon and lat, or else x and y in pixels."
        )
    # Pixels come first, but for a layer: a GIS moves a shape, and leaves its columns.
    has_shapes = any(shape is not None for each in (found, truth) for shape in shapes_of(each))
    on_map = have_places and (not have_pixels or has_shapes or prefer_map)

    are_timed = all(len(each) and each["seconds"].notna().all() for each in (found, truth))
    listed = _images(by_keys(detections)), _images(by_keys(truths))
    spelling, true_spelling = _spell_alike(*listed, folders, are_timed, on_map)
    scenes = [spelling[name] for name in _images(found)], [true_spelling[name] for name in _images(truth)]
    found["scene"], truth["scene"] = _shared_scenes(*scenes, on_map, sources)
    if are_timed and set(found["seconds"] // DAY).isdisjoint(truth["seconds"] // DAY):
        log.warning("%s have no day in common, such as %s and %s.", sources, found["time"][0], truth["time"][0])

    rows = concatenated([without_shapes(each)[["scene", "seconds", "has_clock"]] for each in (found, truth)])
    dates = _date_numbers(rows)
    if not on_map:
        if (dates < 0).any():
            raise undated_error(sources)
        found["scene"], truth["scene"] = np.split((rows["scene"] + dates.map(" {}".format)).to_numpy(), [len(found)])
    last_dates = dates.groupby(rows["scene"]).max()
    names = {spelt: name for each in (true_spelling, spelling) for name, spelt in each.items() if name}
    images = [name for spelt, name in names.items() for _ in range(1 + max(0, last_dates.get(spelt, 0)))]
    return Aligned(found, truth, on_map, images, sources)


def undated_error(sources: str) -> InputError:
    """Return the error for rows that have no time, where their image or their place has several dates."""
    return InputError(
        f"{sources} show several dates of one place, and some rows do not say which is theirs. Give each a `time`, or "
        "score one date at a time."
    )


def _placed(frame: DataFrame) -> DataFrame:
    """Return the rows that have a place, in pixels or on the map. One with none at all only lists an empty image."""
    table = by_keys(frame)
    boxes = pixel_boxes(table)
    targets = targets_in(frame).assign(
        **dict(zip([*CORNERS, "x", "y"], [*boxes.T, *((boxes[:, :2] + boxes[:, 2:]) / 2).T], strict=True)),
        score=numbers(table, "score").to_numpy(),
        states_length=(texts(table, "length") != "").to_numpy(bool) | ("lengthm" in table),
    )
    targets["has_clock"] &= targets["seconds"] % DAY != 0  # a spreadsheet or a GIS writes a date as midnight
    has_place = targets[["lon", "x"]].notna().any(axis="columns").to_numpy()
    has_part = np.any([texts(table, name) != "" for name in ("lon", "lat", "x", "y", *CORNERS)], 0)
    if len(halves := table.index[has_part & ~has_place]):
        raise row_error(table, halves[0], "it gives only a part of a place. Fill it in, or delete the row.")
    is_sum = np.array([str(cell).strip(" :").lower() in _SUMS for cell in frame.iloc[:, :1].to_numpy().ravel()], bool)
    return targets[has_place & ~is_sum].reset_index(drop=True)


def _without_marks(found: DataFrame) -> DataFrame:
    """Drop the targets that a person added to reviewed detections, which have a verdict and no score."""
    is_marked = (found[COLUMN] != "") & found["score"].isna() & found["score"].notna().any()
    return found[~is_marked].reset_index(drop=True)


def _by_verdicts(truth: DataFrame) -> DataFrame:
    """Return the truth that a reviewed table states. Its detections' lengths are a detector's own, and no truth."""
    if not any(truth[COLUMN]):
        return truth
    truth = as_labelled(truth).assign(length_m=truth["length_m"].where(truth["score"].isna()), states_length=True)
    return truth[truth[COLUMN] != CLUTTER].reset_index(drop=True)


def _in_true_units(own: DataFrame, other: DataFrame, given: DataFrame) -> DataFrame:
    """Return the targets ``own``, with degrees moved from ``x`` and ``y`` to ``lon`` and ``lat``.

    A GIS writes places under the names of pixels.

    Args:
        own: With ``lon``, ``lat``, ``x``, ``y`` and a box's corners, any of which may be NaN.
        other: The same, of what they are compared with.
        given: The table as it was read, whose titles say who wrote it.

    Raises:
        InputError: They may be either, or are metres of a projection that is not named.
    """
    if not _are_on_map(own, other, given):
        return own
    if own["lon"].isna().all():
        log.info("The x and y of %s are taken as longitude and latitude.", given.attrs["source"])
        own = own.assign(lon=own["x"], lat=own["y"])
    return own.assign(**dict.fromkeys(["x", "y", *CORNERS], np.nan))


def _are_on_map(own: DataFrame, other: DataFrame, given: DataFrame) -> bool:
    source, titles = given.attrs["source"], list(map(str, given.columns))
    points, places = own[["x", "y"]].dropna().to_numpy(), other[["lon", "lat"]].dropna().to_numpy()
    is_located = own["lon"].notna().any()
    if len(points) == 0 or not {"x", "xmin"}.intersection(map(column_name, titles)):
        return False
    if np.abs(points).max() > _MOST_PIXELS:
        if not is_located:
            raise InputError(f"The x and y of {source} seem to be metres of a map. Save it as a layer, with its CRS.")
        return True
    if not _may_be_degrees(own):
        return False
    if is_located:
        return bool(np.nanmax(np.abs(own[["x", "y"]].to_numpy() - own[["lon", "lat"]].to_numpy()), initial=0) < 0.1)
    if (
        len(places)
        and (points % 1).any()
        and nearest(in_space(*points.T), in_space(*places.T), 1)[0].min() < _SAME_REGION
    ):
        return True
    if source in _ARRAYS:
        return False
    is_negative = bool((points < -1).any())
    is_of_gis = is_negative or {"X", "Y"} <= set(titles)
    is_fine = is_negative or bool((points % 0.25).any())  # as a pixel's place seldom is
    other_has_pixels = other["x"].notna().any() and (len(places) > 0 or not _may_be_degrees(other))
    if is_of_gis and (not other_has_pixels or (len(places) and is_fine)):
        return True
    if is_fine and (is_of_gis or not other_has_pixels) and len(other):
        raise InputError(
            f"The x and y of {source} may be pixels or degrees. Name them `column` and `row`, or `lon` and `lat`."
        )
    return False


def _may_be_degrees(targets: DataFrame) -> bool:
    """Tell whether all ``x`` and ``y`` lie in the range of degrees, with no box as wide as a pixel."""
    is_beyond = (targets["x"].abs() > 360) | (targets["y"].abs() > 90) | (targets["xmax"] - targets["xmin"] >= 1)
    return not is_beyond.any()


def _images(table: DataFrame) -> list[str]:
    return [name.replace("\\", "/") for name in texts(table, "image")]


def _spell_alike(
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
            others = [images[image] for image in fitting]
            one, first, second, *_ = [*others, name, true_images[rivals[0]]] if rivals else [name, *others]
            raise InputError(
                f"The image {one!r} may be {first!r} or {second!r}. Give both tables its folder, or its time."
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


def _shared_scenes(found: list[str], truth: list[str], on_map: bool, sources: str) -> tuple[list[str], list[str]]:
    """Return the images of both sides. If they share none, all names are made empty, and so play no part."""
    if set(found) & set(truth) - {""}:
        if absent := sorted(set(truth) - set(found) - {""}):
            message = "%d images of the truth have no detection, such as %s. All in them is missed."
            log.warning(message, len(absent), absent[0])
        return found, truth
    if not found or not truth:
        return found, truth
    if not on_map and len({*found, *truth} - {""}) > 1:
        raise InputError(
            f"{sources} name no image alike: {found[0]!r} against {truth[0]!r}. Give both the same names in the column "
            "`image`."
        )
    return [""] * len(found), [""] * len(truth)


def _date_numbers(rows: DataFrame) -> Any:
    """Number the passes of each ``scene`` from 0. Where it has several, a row with no time gets -1.

    All of a day is one pass if any of its rows has no clock.
    """
    days = rows["seconds"] // DAY
    have_clocks = rows["has_clock"].groupby([rows["scene"], days], dropna=False).transform("all")
    seconds = rows["seconds"].where(have_clocks, (days + 0.5) * DAY).sort_values()
    scenes = rows["scene"].reindex(seconds.index)
    numbers = (seconds.groupby(scenes).diff() > PASS_SECONDS).groupby(scenes).cumsum()
    return numbers.mask(seconds.isna() & (numbers > 0), -1).sort_index().astype(int)
