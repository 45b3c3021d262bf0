"""Pair detections with the truth, one to one: in each image's pixels, or on the map."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from sartorch.detect.evaluation import match
from sartorch.errors import InputError
from sartorch.io.geo.earth import PASS_SECONDS, in_space, same_pass
from sartorch.io.geo.frames import DataFrame, concatenated, shapes_of, without_shapes
from sartorch.io.labels.records import by_keys, targets_in
from sartorch.io.labels.shapes import CORNERS
from sartorch.io.labels.verdicts import CLUTTER, COLUMN, as_labelled, pixel_boxes
from sartorch.io.tables import numbers, row_error, texts
from sartorch.survey.assignment import one_to_one
from sartorch.survey.coverage import DAY
from sartorch.survey.image_names import image_size, spell_alike
from sartorch.survey.pairs import groups, pairs_within
from sartorch.survey.units import in_true_units

log = logging.getLogger(__name__)

_USUAL_METRES = 200.0  # xView3's
_USUAL_PIXELS = 20.0  # the same at its resolution

_SUMS = ("total", "totals", "grand total", "sum")  # the first cell of a row that a spreadsheet adds

_Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]  # positions among the detections and in the truth, and their gains


class Comparison(NamedTuple):
    """The detections and the truth, and how they were paired.

    Both frames have the columns of ``targets_in``, with ``score``, the box's corners and its centre ``x`` and ``y``. A
    point's box has no area. Their column ``scene`` is the image's name as both spell it, or empty if it plays no part.
    In pixels, it has a number too for each date of an image that has several.
    """

    found: DataFrame
    truth: DataFrame
    on_map: bool
    partners: np.ndarray  #: of each detection: a position in ``truth``, or -1
    images: list[str]  #: all that either names, those with nothing in them too, once for each of their dates


def compare(detections: DataFrame, truths: DataFrame, within: float | None, folders: Sequence[Path]) -> Comparison:
    """Pair the targets that count first, and then those that are ignored with the detections that are left.

    The images that the tables name are sought in the ``folders``.
    """
    names = f"{detections.attrs['source']} and {truths.attrs['source']}"
    found, truth = _without_marks(_placed(detections)), _by_verdicts(_placed(truths))
    found = in_true_units(found, truth, detections)
    truth = in_true_units(truth, found, truths)
    on_map = _is_on_map(found, truth, within, names)
    are_timed = all(each["seconds"].notna().all() for each in (found, truth)) and len(found) * len(truth) > 0
    spelling, true_spelling = spell_alike(
        _images(by_keys(detections)), _images(by_keys(truths)), folders, are_timed, on_map
    )
    images = {spelt: name for each in (true_spelling, spelling) for name, spelt in each.items() if name}
    scenes = [spelling[name] for name in _images(found)], [true_spelling[name] for name in _images(truth)]
    found["scene"], truth["scene"] = _shared_scenes(*scenes, on_map, names)
    if are_timed and set(found["seconds"] // DAY).isdisjoint(truth["seconds"] // DAY):
        log.warning("%s have no day in common, such as %s and %s.", names, found["time"][0], truth["time"][0])
    dates = concatenated([without_shapes(each)[["scene", "seconds", "has_clock"]] for each in (found, truth)])
    dates["date"] = _date_numbers(dates)
    counts = dates.groupby("scene")["date"].max()
    listed = [name for spelt, name in images.items() for _ in range(1 + max(0, counts.get(spelt, 0)))]
    is_ignored = truth["ignored"].to_numpy()
    if on_map:
        own, others, gains = _pairs_on_map(found, truth, within or _USUAL_METRES, names)
    else:
        if (dates["date"] < 0).any():
            raise _undated(names)
        found["scene"], truth["scene"] = np.split(
            (dates["scene"] + dates["date"].map(" {}".format)).to_numpy(), [len(found)]
        )
        reach = None if within is None else _in_pixels(within, [detections, truths], images.values(), folders)
        own, others, gains = _pairs_in_pixels(found, truth, reach)
    partners = np.full(len(found), -1)
    partners[own[is_ignored[others]]] = others[is_ignored[others]]
    chosen = one_to_one(own, others, np.where(is_ignored[others], 0, gains))
    partners[own[chosen]] = others[chosen]
    return Comparison(found, truth, on_map, partners, listed)


def boxes_of(targets: DataFrame) -> np.ndarray:
    """Return the boxes ``[K, 4]`` in pixels of one frame of a ``Comparison``."""
    return targets[list(CORNERS)].to_numpy(copy=True)


def has_boxes(targets: DataFrame) -> bool:
    """Tell whether all rows are boxes in pixels, and not points."""
    boxes = boxes_of(targets)
    return bool((boxes[:, 2:] > boxes[:, :2]).all())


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


def _images(table: DataFrame) -> list[str]:
    return [name.replace("\\", "/") for name in texts(table, "image")]


def _is_on_map(found: DataFrame, truth: DataFrame, within: float | None, names: str) -> bool:
    """Choose where to compare. Pixels come first, but for a layer: a GIS moves a shape, and leaves its columns."""
    have_places, have_pixels = (all(each[name].notna().all() for each in (found, truth)) for name in ("lon", "x"))
    if not have_places and not have_pixels:
        raise InputError(f"{names} cannot be compared. Give every row of both lon and lat, or else x and y in pixels.")
    has_shapes = any(shape is not None for each in (found, truth) for shape in shapes_of(each))
    return have_places and (not have_pixels or has_shapes or within is not None)


def _shared_scenes(found: list[str], truth: list[str], on_map: bool, names: str) -> tuple[list[str], list[str]]:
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
            f"{names} name no image alike: {found[0]!r} against {truth[0]!r}. Give both the same names in the column "
            "`image`."
        )
    return [""] * len(found), [""] * len(truth)


def _date_numbers(rows: DataFrame) -> np.ndarray:
    """Number the passes of each ``scene`` from 0. Where it has several, a row with no time gets -1.

    All of a day is one pass if any of its rows has no clock.
    """
    days = rows["seconds"] // DAY
    have_clocks = rows["has_clock"].groupby([rows["scene"], days], dropna=False).transform("all")
    seconds = rows["seconds"].where(have_clocks, (days + 0.5) * DAY).sort_values()
    scenes = rows["scene"].reindex(seconds.index)
    numbers = (seconds.groupby(scenes).diff() > PASS_SECONDS).groupby(scenes).cumsum()
    return numbers.mask(seconds.isna() & (numbers > 0), -1).sort_index().to_numpy(int)


def _undated(names: str) -> InputError:
    return InputError(
        f"{names} show several dates of one place, and some rows do not say which is theirs. Give each a `time`, or "
        "score one date at a time."
    )


def _pairs_on_map(found: DataFrame, truth: DataFrame, reach: float, names: str) -> _Pairs:
    """Find the pairs within ``reach`` metres or in the target's polygon, and of one pass or else of one image."""
    import shapely

    places, shapes = found[["lon", "lat"]].to_numpy(), shapes_of(truth)
    points, targets = in_space(*places.T), in_space(*truth[["lon", "lat"]].to_numpy().T)
    pairs = [np.zeros((2, 0), int)]
    for own, others in _comparable(found, truth):
        inside = shapely.STRtree(shapes[others]).query(shapely.points(places[own]), "within")
        first, second = np.unique(np.hstack([pairs_within(points[own], targets[others], reach), inside]), axis=1)
        pairs.append(np.stack([own[first], others[second]]))
    own, others = np.hstack(pairs)
    (time, true_time), (has_clock, true_has_clock), (scene, true_scene) = (
        (found[name].to_numpy()[own], truth[name].to_numpy()[others]) for name in ("seconds", "has_clock", "scene")
    )
    same_image = (scene == true_scene) | (scene == "") | (true_scene == "")
    have_clocks = has_clock & true_has_clock
    fits = (np.isnan(time - true_time) | same_pass(time, true_time, have_clocks)) & (have_clocks | same_image)
    for members, own_time, other_time in ((own, time, true_time), (others, true_time, time)):
        is_undated = fits & np.isnan(own_time) & ~np.isnan(other_time)
        if any(np.ptp(each) > PASS_SECONDS for each in groups(other_time[is_undated], members[is_undated])):
            raise _undated(names)
    own, others = own[fits], others[fits]
    return own, others, _gains(np.linalg.norm(points[own] - targets[others], axis=1) / reach)


def _comparable(found: DataFrame, truth: DataFrame) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the detections of each day or, with no time, of each image, and the targets that they may be of."""
    times, true_times, scenes = found["seconds"].to_numpy(), truth["seconds"].to_numpy(), found["scene"].to_numpy()
    by_time = np.argsort(true_times)
    rising = true_times[by_time]
    of_scene = truth.groupby("scene").indices
    undated = {scene: rows[np.isnan(true_times[rows])] for scene, rows in of_scene.items()}

    def in_scenes(rows_of: Mapping[str, np.ndarray], own: np.ndarray) -> list[np.ndarray]:
        wanted = rows_of if "" in scenes[own] else {"", *scenes[own]}
        return [rows_of.get(scene, own[:0]) for scene in sorted(wanted)]

    dated, others = np.flatnonzero(~np.isnan(times)), np.flatnonzero(np.isnan(times))
    for own in groups(dated, times[dated] // DAY):
        start = times[own[0]] // DAY * DAY
        first, stop = np.searchsorted(rising, [start - PASS_SECONDS, start + DAY + PASS_SECONDS])
        yield own, np.concatenate([by_time[first:stop], *in_scenes(undated, own)])
    for own in groups(others, np.unique(scenes[others], return_inverse=True)[1]):
        yield own, np.concatenate([own[:0], *in_scenes(of_scene, own)])


def _pairs_in_pixels(found: DataFrame, truth: DataFrame, reach: float | None) -> _Pairs:
    """Find the pairs within ``reach`` pixels. With true boxes and no reach, those that a training run would count."""
    by_centre = reach is None and has_boxes(truth)
    reach = _USUAL_PIXELS if reach is None else reach
    centres, targets = found[["x", "y"]].to_numpy(), truth[["x", "y"]].to_numpy()
    boxes, true_boxes = boxes_of(found), boxes_of(truth)
    scores, is_ignored = found["score"].fillna(0).to_numpy(), truth["ignored"].to_numpy()
    in_truth = truth.groupby("scene").indices
    pairs = [np.zeros((2, 0), int)]
    for scene, own in found.groupby("scene").indices.items():
        others = in_truth.get(scene, own[:0])
        if not by_centre:
            near = pairs_within(centres[own], targets[others], reach)
            pairs.append(np.stack([own[near[0]], others[near[1]]]))
            continue
        own = own[np.argsort(-scores[own], kind="stable")]
        counted, ignored = others[~is_ignored[others]], others[is_ignored[others]]
        matches = match(torch.from_numpy(boxes[own]), torch.from_numpy(true_boxes[counted])).numpy()
        pairs.append(np.stack([own[matches >= 0], counted[matches[matches >= 0]]]))
        halves = (true_boxes[ignored, 2:] - true_boxes[ignored, :2]) / 2
        box, each = pairs_within(targets[ignored], centres[own], np.hypot(*halves.T))
        is_held = (np.abs(centres[own[each]] - targets[ignored[box]]) <= halves[box]).all(1)
        pairs.append(np.stack([own[each], ignored[box]])[:, is_held])
    own, others = np.hstack(pairs)
    return own, others, _gains(np.linalg.norm(centres[own] - targets[others], axis=1) / reach)


def _gains(distances: np.ndarray) -> np.ndarray:
    """Turn distances, as shares of the limit, into gains that favour the most pairs first and the nearest second."""
    return 1000 - distances.clip(max=10)


def _in_pixels(metres: float, frames: Iterable[DataFrame], images: Iterable[str], folders: Sequence[Path]) -> float:
    """Convert a distance to pixels, by the lengths that the tables give in both units, or else by their images."""
    tables = map(by_keys, frames)
    lengths = np.vstack([np.column_stack([numbers(table, "lengthm"), numbers(table, "length")]) for table in tables])
    sides = np.divide(*lengths[(lengths > 0).all(1)].T)
    if len(sides) == 0:
        sides = np.sqrt([image_size(image, folders)[1] for image in images])
    if np.isnan(sides).all():
        log.warning("Neither the tables nor their images give a pixel's size, so --within counts pixels.")
        return metres
    return metres / float(np.nanmedian(sides))
