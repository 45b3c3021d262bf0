"""Pair detections with the truth, one to one: in each image's pixels, or on the map."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np
import torch

from sartorch.detect.evaluation import match
from sartorch.errors import InputError
from sartorch.io.bands import without_polarisation
from sartorch.io.geo.earth import in_space, same_pass
from sartorch.io.geo.frames import DataFrame, shapes_of
from sartorch.io.labels.records import by_keys, targets_in
from sartorch.io.labels.shapes import CORNERS
from sartorch.io.tables import numbers, row_error, texts
from sartorch.survey.pairs import one_to_one, pairs_within

log = logging.getLogger(__name__)

_USUAL_METRES = 200.0  # xView3's
_USUAL_PIXELS = 20.0  # the same at its resolution

_Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]  # positions among the detections and in the truth, and their gains


class Comparison(NamedTuple):
    """The detections and the truth, and how they were paired.

    Both frames have the columns of ``targets_in``, with ``score``, the box's corners and its centre ``x`` and ``y``. A
    point's box has no area. Their column ``scene`` is the image's name as both spell it, or empty if it plays no part.
    """

    found: DataFrame
    truth: DataFrame
    on_map: bool
    partners: np.ndarray  #: of each detection: a position in ``truth``, or -1
    images: set[str]  #: all that either names, those with nothing in them too


def compare(detections: DataFrame, truths: DataFrame, within: float | None) -> Comparison:
    """Pair the targets that count first, and then those that are ignored with the detections that are left."""
    names = f"{detections.attrs['source']} and {truths.attrs['source']}"
    found, truth = _placed(detections), _placed(truths)
    on_map = _is_on_map(found, truth, within, names)
    listed = _spelt_as([*_images(by_keys(detections)), *_images(by_keys(truths))], _images(found))
    found["scene"], truth["scene"] = _shared_scenes(_images(found), _images(truth), on_map, names)
    is_ignored = truth["ignored"].to_numpy()
    if on_map:
        own, others, gains = _pairs_on_map(found, truth, within or _USUAL_METRES)
    else:
        reach = None if within is None else _in_pixels(within, [detections, truths])
        own, others, gains = _pairs_in_pixels(found, truth, reach)
    partners = np.full(len(found), -1)
    partners[own[is_ignored[others]]] = others[is_ignored[others]]
    chosen = one_to_one(own, others, np.where(is_ignored[others], 0, gains))
    partners[own[chosen]] = others[chosen]
    return Comparison(found, truth, on_map, partners, set(listed) - {""})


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
    corners, point = (np.column_stack([numbers(table, name) for name in names]) for names in (CORNERS, ("x", "y")))
    boxes = np.where(np.isnan(corners).any(1, keepdims=True), np.tile(point, 2), corners)
    boxes[np.isnan(boxes).any(1)] = np.nan
    targets = targets_in(frame).assign(
        **dict(zip([*CORNERS, "x", "y"], [*boxes.T, *((boxes[:, :2] + boxes[:, 2:]) / 2).T], strict=True)),
        score=numbers(table, "score").to_numpy(),
        states_length=(texts(table, "length") != "").to_numpy(bool) | ("lengthm" in table),
    )
    has_place = targets[["lon", "x"]].notna().any(axis="columns").to_numpy()
    has_part = np.any([texts(table, name) != "" for name in ("lon", "lat", "x", "y", *CORNERS)], 0)
    if len(halves := table.index[has_part & ~has_place]):
        raise row_error(table, halves[0], "it gives only a part of a place. Fill it in, or delete the row.")
    return targets[has_place].reset_index(drop=True)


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
    """Spell the images of both sides alike. If they share none, all names are made empty, and so play no part."""
    found, truth = _spelt_as(found, found), _spelt_as(truth, found)
    if set(found) & set(truth) - {""}:
        if absent := sorted(set(truth) - set(found) - {""}):
            message = "%d images of the truth have no detection, such as %s. All in them is missed."
            log.warning(message, len(absent), absent[0])
        return found, truth
    if not on_map and found and truth and len({*found, *truth} - {""}) > 1:
        raise InputError(
            f"{names} name no image alike: {found[0]!r} against {truth[0]!r}. Give both the same names in the column "
            "`image`."
        )
    return [""] * len(found), [""] * len(truth)


def _spelt_as(names: list[str], others: list[str]) -> list[str]:
    """Replace each name by the other whose path ends most like it, if any. xView3 names the image's folder."""

    def parts(name: str) -> tuple[str, ...]:
        path = PurePosixPath(without_polarisation(name).casefold())
        return (
            *path.parent.parts,
            path.stem if path.suffix[1:].isalnum() and not path.suffix[1:].isdigit() else path.name,
        )

    by_ending = defaultdict(set)
    for other in set(others) - {""}:
        for whole in (parts(other), parts(other)[:-1]):
            for start in range(len(whole)):
                by_ending[whole[start:]].add(other)

    def spelt(name: str) -> str:
        endings = (by_ending[parts(name)[start:]] for start in range(len(parts(name))))
        fitting = next(filter(None, endings), set())
        return min(fitting) if len({parts(each) for each in fitting}) == 1 else name

    spelling = {name: spelt(name) for name in set(names)}
    return [spelling[name] for name in names]


def _pairs_on_map(found: DataFrame, truth: DataFrame, reach: float) -> _Pairs:
    """Find the pairs within ``reach`` metres or in the target's polygon, and of one pass or else of one image."""
    import shapely

    places = found[["lon", "lat"]].to_numpy()
    points, targets = in_space(*places.T), in_space(*truth[["lon", "lat"]].to_numpy().T)
    inside = shapely.STRtree(shapes_of(truth)).query(shapely.points(places), "within")
    own, others = np.unique(np.hstack([pairs_within(points, targets, reach), inside]), axis=1)
    (time, true_time), (has_clock, true_has_clock), (scene, true_scene) = (
        (found[name].to_numpy()[own], truth[name].to_numpy()[others]) for name in ("seconds", "has_clock", "scene")
    )
    same_image = (scene == true_scene) | (scene == "") | (true_scene == "")
    fits = np.where(np.isnan(time - true_time), same_image, same_pass(time, true_time, has_clock & true_has_clock))
    own, others = own[fits], others[fits]
    return own, others, _gains(np.linalg.norm(points[own] - targets[others], axis=1) / reach)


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
        middles = centres[own, None]
        held = np.nonzero(((middles >= true_boxes[ignored, :2]) & (middles <= true_boxes[ignored, 2:])).all(2))
        pairs.append(np.stack([own[held[0]], ignored[held[1]]]))
    own, others = np.hstack(pairs)
    return own, others, _gains(np.linalg.norm(centres[own] - targets[others], axis=1) / reach)


def _gains(distances: np.ndarray) -> np.ndarray:
    """Turn distances, as shares of the limit, into gains that favour the most pairs first and the nearest second."""
    return 1000 - distances.clip(max=10)


def _in_pixels(metres: float, frames: Iterable[DataFrame]) -> float:
    """Convert a distance to pixels, by the lengths that the tables give in both units."""
    tables = map(by_keys, frames)
    lengths = np.vstack([np.column_stack([numbers(table, "lengthm"), numbers(table, "length")]) for table in tables])
    lengths = lengths[(lengths > 0).all(1)]
    if len(lengths) == 0:
        log.warning("The tables do not give a pixel's size, so --within counts pixels.")
        return metres
    return metres / float(np.median(lengths[:, 0] / lengths[:, 1]))
