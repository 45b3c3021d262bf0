"""Pairing detections with the truth, one to one: in each image's pixels, or on the map."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np
import torch

from sartorch.detect.metrics.matching import match
from sartorch.errors import InputError
from sartorch.io.band_names import without_polarisation
from sartorch.io.geo.earth import in_space
from sartorch.io.geo.passes import same_pass
from sartorch.io.labels.box import CORNERS
from sartorch.io.labels.records import Record, Records, have_clocks
from sartorch.survey.pairs import one_to_one, pairs_within

log = logging.getLogger(__name__)

_USUAL_METRES = 200.0  # xView3's
_USUAL_PIXELS = 20.0  # the same at its resolution


class Side(NamedTuple):
    """The ``K`` detections, or the ``K`` true targets. What a record lacks is NaN."""

    records: list[Record]
    images: np.ndarray  #: the two sides spell each image alike
    times: np.ndarray
    places: np.ndarray  #: ``[K, 2]``: longitude and latitude
    boxes: np.ndarray  #: ``[K, 4]`` in pixels; a point's has no area
    scores: np.ndarray

    def centres(self) -> np.ndarray:
        """``[K, 2]`` in pixels."""
        return (self.boxes[:, :2] + self.boxes[:, 2:]) / 2

    def has_boxes(self) -> bool:
        """Whether all are boxes in pixels, and not points."""
        return bool((self.boxes[:, 2:] > self.boxes[:, :2]).all())


class Comparison(NamedTuple):
    """The two sides, and what became of each detection."""

    found: Side
    truth: Side
    on_map: bool
    is_ignored: np.ndarray  #: of each true target
    partners: np.ndarray  #: of each detection: a position in ``truth``, or -1
    images: set[str]  #: all that either names, those with nothing in them too


def compare(detections: Records, truths: Records, within: float | None) -> Comparison:
    """The targets that count are paired first, and those that are ignored with the detections that are left."""
    found, truth = _side(detections), _side(truths)
    on_map = _is_on_map(found, truth, within, f"{detections.name} and {truths.name}")
    found, truth = (side._replace(images=_spelt_as(side.images, found.images)) for side in (found, truth))
    listed = _spelt_as(_images(detections.items + truths.items), found.images)
    if not set(found.images) & set(truth.images) - {""}:
        if not on_map and len(found.images) and len(truth.images) and len({*found.images, *truth.images} - {""}) > 1:
            raise InputError(
                f"{detections.name} and {truths.name} name no image alike: {str(found.images[0])!r} against "
                f"{str(truth.images[0])!r}. Give both the same names in the column `image`."
            )
        found, truth = (side._replace(images=np.full(len(side.images), "")) for side in (found, truth))
    elif absent := sorted(set(truth.images) - set(found.images) - {""}):
        log.warning(
            "%d images of the truth have no detection, such as %s. All in them is missed.", len(absent), absent[0]
        )
    is_ignored = np.array([record.is_ignored() for record in truth.records], bool)
    own, others, gains = (
        _pairs_on_map(found, truth, within) if on_map else _pairs_in_pixels(found, truth, within, is_ignored)
    )
    partners = np.full(len(found.records), -1)
    partners[own[is_ignored[others]]] = others[is_ignored[others]]
    chosen = one_to_one(own, others, np.where(is_ignored[others], 0, gains))
    partners[own[chosen]] = others[chosen]
    return Comparison(found, truth, on_map, is_ignored, partners, set(listed) - {""})


def _side(table: Records) -> Side:
    """A row with no place at all, as lists an empty image, is left out."""
    rows = [
        (record, time, record.place(), _box(record)) for record, time in zip(table.items, table.times(), strict=True)
    ]
    placeless = [record.row for record, _, place, box in rows if not (place or box)]
    if halves := [row for row in placeless if any(row.text(name) for name in ("lon", "lat", "x", "y", *CORNERS))]:
        raise halves[0].error("it gives only a part of a place. Fill it in, or delete the row.")
    rows = [row for row in rows if row[2] or row[3]]
    records = [record for record, *_ in rows]
    return Side(
        records,
        _images(records),
        np.array([time for _, time, _, _ in rows]),
        np.array([place or [np.nan] * 2 for _, _, place, _ in rows]).reshape(-1, 2),
        np.array([box or [np.nan] * 4 for *_, box in rows]).reshape(-1, 4),
        np.nan_to_num(np.array([record.row.number("score") for record in records], float)),
    )


def _images(records: Sequence[Record]) -> np.ndarray:
    return np.array([record.row.text("image").replace("\\", "/") for record in records], str)


def _box(record: Record) -> list[float] | None:
    for names in (CORNERS, ("x", "y", "x", "y")):
        numbers = [number for name in names if (number := record.row.number(name)) is not None]
        if len(numbers) == len(names):
            return numbers
    return None


def _is_on_map(found: Side, truth: Side, within: float | None, names: str) -> bool:
    """Pixels come first, but for a layer: a GIS does not update its columns when a shape is moved."""
    have_places = all(np.isfinite(side.places).all() for side in (found, truth))
    have_pixels = all(np.isfinite(side.boxes).all() for side in (found, truth))
    if not have_places and not have_pixels:
        raise InputError(f"{names} cannot be compared. Give every row of both lon and lat, or else x and y in pixels.")
    has_shapes = any(record.shape is not None for side in (found, truth) for record in side.records)
    return have_places and (not have_pixels or has_shapes or within is not None)


def _spelt_as(names: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each name as the other whose path ends most like it, if there is one. xView3 names the image's folder."""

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
    return np.array([spelling[name] for name in names], str)


def _pairs_on_map(found: Side, truth: Side, within: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Within the distance of a target's centre, or in its polygon; and of one pass, or else of one image."""
    import shapely

    reach = within or _USUAL_METRES
    points, targets = in_space(*found.places.T), in_space(*truth.places.T)
    shapes = np.array([record.shape for record in truth.records], object)
    inside = shapely.STRtree(shapes).query(shapely.points(found.places), "within")
    own, others = np.unique(np.hstack([pairs_within(points, targets, reach), inside]), axis=1)
    both_have_clocks = have_clocks(found.records)[own] & have_clocks(truth.records)[others]
    same_time = same_pass(found.times[own], truth.times[others], both_have_clocks)
    same_image = (found.images[own] == truth.images[others]) | (found.images[own] == "") | (truth.images[others] == "")
    fits = np.where(np.isnan(found.times[own] - truth.times[others]), same_image, same_time)
    own, others = own[fits], others[fits]
    return own, others, _gains(np.linalg.norm(points[own] - targets[others], axis=1) / reach)


def _pairs_in_pixels(
    found: Side, truth: Side, within: float | None, is_ignored: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With boxes and no distance, those that a training run would count."""
    by_centre = within is None and truth.has_boxes()
    reach = _USUAL_PIXELS if within is None else _in_pixels(within, found.records + truth.records)
    centres, targets = found.centres(), truth.centres()
    pairs = [np.zeros((2, 0), int)]
    for image in set(found.images):
        own, others = np.flatnonzero(found.images == image), np.flatnonzero(truth.images == image)
        if not by_centre:
            near = pairs_within(centres[own], targets[others], reach)
            pairs.append(np.stack([own[near[0]], others[near[1]]]))
            continue
        own = own[np.argsort(-found.scores[own], kind="stable")]
        counted, ignored = others[~is_ignored[others]], others[is_ignored[others]]
        matches = match(torch.from_numpy(found.boxes[own]), torch.from_numpy(truth.boxes[counted])).numpy()
        pairs.append(np.stack([own[matches >= 0], counted[matches[matches >= 0]]]))
        middles = centres[own, None]
        held = np.nonzero(((middles >= truth.boxes[ignored, :2]) & (middles <= truth.boxes[ignored, 2:])).all(2))
        pairs.append(np.stack([own[held[0]], ignored[held[1]]]))
    own, others = np.hstack(pairs)
    return own, others, _gains(np.linalg.norm(centres[own] - targets[others], axis=1) / reach)


def _gains(distances: np.ndarray) -> np.ndarray:
    """As many pairs as there can be, and of those ways the nearest. Distances are shares of the limit."""
    return 1000 - distances.clip(max=10)


def _in_pixels(metres: float, records: Sequence[Record]) -> float:
    """By the lengths that are given in both units."""
    lengths = np.array([[each.row.number("lengthm"), each.row.number("length")] for each in records], float).reshape(
        -1, 2
    )
    lengths = lengths[(lengths > 0).all(1)]
    if len(lengths) == 0:
        log.warning("The tables do not give a pixel's size, so --within counts pixels.")
        return metres
    return metres / float(np.median(lengths[:, 0] / lengths[:, 1]))
