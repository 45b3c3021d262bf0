"""``score_targets``: how good a search was against the truth, as the command ``score`` gives it."""

import json
import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from sartorch.core.checks import MAX_METRES, check_float
from sartorch.data.names import canonical_labels
from sartorch.detect import Instances, evaluation
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.geo.earth import PASS_SECONDS, Area, in_space, same_pass
from sartorch.io.geo.frames import DataFrame, as_geodataframe, concatenated, frame_of, shapes_of, without_shapes
from sartorch.io.geo.layers import beside, write_frame
from sartorch.io.labels.records import by_keys
from sartorch.io.labels.shapes import CORNERS
from sartorch.io.receipts import write_result
from sartorch.io.scene import Scene
from sartorch.io.tables import numbers
from sartorch.survey.alignment import Aligned, align, undated_error
from sartorch.survey.coverage import DAY
from sartorch.survey.given import as_table, check_outputs, files_among, optional_path, paths_among
from sartorch.survey.pairs import groups, one_to_one, pairs_within

log = logging.getLogger(__name__)

_USUAL_METRES = 200.0  # xView3's
_USUAL_PIXELS = 20.0  # the same at its resolution

# Positions among the detections and in the truth, and their distances as shares of the limit.
_Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]


class Score(NamedTuple):
    """The result of ``score_targets``.

    Attributes:
        metrics: The metrics, under the keys of a run's ``metrics.json``, with ``length_error_m`` and ``length_bias_m``.
        errors: A ``GeoDataFrame`` with a point for each miss and false alarm, which its column ``error`` tells apart.
    """

    metrics: dict[str, Any]
    errors: DataFrame


def score_targets(
    detections: Any,
    truth: Any,
    *,
    within: float | None = None,
    output: PathLike | None = None,
    errors: PathLike | None = None,
    encoding: str | None = None,
) -> Score:
    """Compare detections with the truth, one to one, in pixels or on the map.

    Args:
        detections: A table or a layer, as a file, a ``DataFrame`` or a ``GeoDataFrame``; shapes in degrees; or an array
            or a tensor in pixels, whose columns are x and y, or xmin, ymin, xmax, ymax and perhaps a score.
        truth: The same, or a folder of labelled scenes.
        within: Metres from a target's centre within which a detection is a hit. By default it must lie in the target's
            box in pixels, or within 200 m of it on the map.
        output: Write the metrics here as JSON, and the errors beside them, as ``NAME_errors``.
        errors: Write the errors here instead, in the format of the ending.
        encoding: That of all the tables and label files, such as ``gbk``. Without it they must be Unicode.

    Returns:
        The metrics and the errors.

    Raises:
        InputError: A file cannot be read or written, or the two have neither pixels nor places in common.
    """
    within = None if within is None else check_float("within", within, 0, MAX_METRES)
    folders = [Path(), *(path.parent for path in paths_among([detections, truth]))]
    tables = as_table(detections, encoding), as_table(truth, encoding)
    aligned = align(*tables, within is not None, folders)
    sizes = {image: _image_size(image, folders) for image in set(aligned.images)}
    if aligned.on_map:
        pairs = _pairs_on_map(aligned, within or _USUAL_METRES)
    else:
        pairs = _pairs_in_pixels(aligned, None if within is None else _in_pixels(within, tables, sizes.values()))
    partners = _partners(aligned, *pairs)
    score = Score(_metrics(aligned, partners, sizes), _errors(aligned, partners))
    metrics_path = optional_path(output)
    errors_path = optional_path(errors) or beside(metrics_path, "errors", ".geojson" if aligned.on_map else ".csv")
    check_outputs(files_among(detections, truth), metrics_path, errors_path)
    if errors_path is not None:
        write_frame(score.errors, errors_path)
    if metrics_path is not None:
        write_result(metrics_path, metrics_json(score))
    return score


def metrics_json(score: Score) -> bytes:
    """Serialise the metrics as JSON."""
    return (json.dumps(score.metrics, indent=2) + "\n").encode()


def _pairs_on_map(aligned: Aligned, reach: float) -> _Pairs:
    """Find the pairs within ``reach`` metres or in the target's polygon, and of one pass or else of one image."""
    import shapely

    found, truth, *_ = aligned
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
            raise undated_error(aligned.sources)
    own, others = own[fits], others[fits]
    return own, others, np.linalg.norm(points[own] - targets[others], axis=1) / reach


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


def _pairs_in_pixels(aligned: Aligned, reach: float | None) -> _Pairs:
    """Find the pairs within ``reach`` pixels. With true boxes and no reach, those that a training run would count."""
    found, truth, *_ = aligned
    by_centre = reach is None and _has_boxes(truth)
    reach = _USUAL_PIXELS if reach is None else reach
    centres, targets = found[["x", "y"]].to_numpy(), truth[["x", "y"]].to_numpy()
    boxes, true_boxes = _boxes(found), _boxes(truth)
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
        matches = evaluation.match(torch.from_numpy(boxes[own]), torch.from_numpy(true_boxes[counted])).numpy()
        pairs.append(np.stack([own[matches >= 0], counted[matches[matches >= 0]]]))
        halves = (true_boxes[ignored, 2:] - true_boxes[ignored, :2]) / 2
        box, each = pairs_within(targets[ignored], centres[own], np.hypot(*halves.T))
        is_held = (np.abs(centres[own[each]] - targets[ignored[box]]) <= halves[box]).all(1)
        pairs.append(np.stack([own[each], ignored[box]])[:, is_held])
    own, others = np.hstack(pairs)
    return own, others, np.linalg.norm(centres[own] - targets[others], axis=1) / reach


def _boxes(targets: DataFrame) -> np.ndarray:
    return targets[list(CORNERS)].to_numpy(copy=True)


def _has_boxes(targets: DataFrame) -> bool:
    """Tell whether all rows are boxes in pixels, and not points."""
    return bool(((targets["xmax"] > targets["xmin"]) & (targets["ymax"] > targets["ymin"])).all())


def _image_size(image: str, folders: Sequence[Path]) -> tuple[float, float]:
    """Return an image's number of pixels and the square metres of each, or NaN."""
    for folder in folders:
        with suppress(InputError), Scene([folder / image], scale=None) as scene:
            return math.prod(scene.shape), math.prod(scene.resolution or [math.nan])
    return math.nan, math.nan


def _in_pixels(metres: float, tables: Iterable[DataFrame], sizes: Iterable[tuple[float, float]]) -> float:
    """Convert a distance to pixels, by the lengths that the tables give in both units, or else by their images."""
    lengths = np.hstack([[numbers(table, "lengthm"), numbers(table, "length")] for table in map(by_keys, tables)])
    sides = np.divide(*lengths[:, (lengths > 0).all(0)])
    if len(sides) == 0:
        sides = np.sqrt([square_metres for _, square_metres in sizes])
    if np.isnan(sides).all():
        log.warning("Neither the tables nor their images give a pixel's size, so --within counts pixels.")
        return metres
    return metres / float(np.nanmedian(sides))


def _partners(aligned: Aligned, own: np.ndarray, others: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return each detection's position in the truth, or -1. Ignored targets get only the detections that are left."""
    is_ignored = aligned.truth["ignored"].to_numpy()[others]
    partners = np.full(len(aligned.found), -1)
    partners[own[is_ignored]] = others[is_ignored]
    gains = 1000 - distances.clip(max=10)  # which favour the most pairs first, and the nearest second
    chosen = one_to_one(own, others, np.where(is_ignored, 0, gains))
    partners[own[chosen]] = others[chosen]
    return partners


def _metrics(aligned: Aligned, partners: np.ndarray, sizes: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
    """Compute the metrics. False alarms per area refer to the whole of the named images, if all of them are found."""
    found, truth, classes = _labelled_alike(aligned.found, aligned.truth)
    targets, ignored = truth[~truth["ignored"]], truth[truth["ignored"]]
    counted = found.assign(match=targets.index.get_indexer(partners))[~np.isin(partners, ignored.index)]
    hits = counted[counted["match"] >= 0]
    metrics = evaluation.detection_figures(len(hits), len(counted), len(targets))
    precision = None
    if not aligned.on_map and _has_boxes(found) and _has_boxes(truth):
        precision = evaluation.average_precision(_by_scene([found, targets, ignored], classes))
    metrics |= {"ap50": precision and precision.ap50, "ap": precision and precision.ap, "pd": metrics["recall"]}

    counts, areas = np.reshape([sizes[image] for image in aligned.images], (-1, 2)).T
    pixels, square_metres = float(counts.sum()), float(counts @ areas)
    if pixels > 0:
        area = None if math.isnan(square_metres) else square_metres
        metrics |= {"megapixels": pixels / 1e6} | evaluation.false_alarm_rates(
            len(counted) - len(hits), int(pixels), area
        )
    else:
        metrics |= dict.fromkeys(["megapixels", *evaluation.false_alarm_rates(0, 0, None)])
    if classes:
        every = evaluation.outcomes(targets["label"].tolist(), counted["label"].tolist(), counted["match"].tolist())
        metrics |= evaluation.naming_figures(every, classes)
    errors = (hits["length_m"] - _true_lengths(targets.iloc[hits["match"]])).dropna()
    return metrics | {
        "length_error_m": float(errors.abs().mean()) if len(errors) else None,
        "length_bias_m": float(errors.mean()) if len(errors) else None,
        "n_lengths": len(errors),
        "compared": "on the map" if aligned.on_map else "in pixels",
    }


def _labelled_alike(found: DataFrame, truth: DataFrame) -> tuple[DataFrame, DataFrame, list[str]]:
    """Return both with their labels spelt alike, and the classes: none if the detections tell no true ones apart."""
    labels = found["label"].tolist()
    spelling = canonical_labels([*labels, *truth["label"]], sorted(set(canonical_labels(labels).values())))
    found, truth = (each.assign(label=each["label"].map(spelling)) for each in (found, truth))
    own, true = set(found["label"]), set(truth["label"])
    return found, truth, sorted(own | true) if len(own) > 1 and own & true else []


def _by_scene(sides: Sequence[DataFrame], classes: list[str]) -> list[Any]:
    """Return, for each scene, the ``Instances`` in it of each of these frames."""
    instances = []
    for side in sides:
        kinds = np.array([classes.index(label) if classes else 0 for label in side["label"]], np.int64)
        scores = np.nan_to_num(side["score"].to_numpy(np.float32))
        instances.append(Instances(*map(torch.from_numpy, (_boxes(side).astype(np.float32), scores, kinds))))
    rows = [side.groupby("scene").indices for side in sides]
    return [
        [each[torch.from_numpy(own.get(scene, np.zeros(0, int)))] for each, own in zip(instances, rows, strict=True)]
        for scene in sorted(set().union(*rows))
    ]


def _true_lengths(truth: DataFrame) -> np.ndarray:
    """Return each target's length in metres: as it is stated, or that of the least rectangle around its polygon."""
    lengths = truth["length_m"].to_numpy(copy=True)
    for row, (shape, is_stated) in enumerate(zip(shapes_of(truth), truth["states_length"], strict=True)):
        if not is_stated and shape is not None and shape.area > 0:
            import shapely

            hull = Area.around(*shapely.get_coordinates(shape).T).shape
            corners = shapely.get_coordinates(shapely.oriented_envelope(hull))
            lengths[row] = np.linalg.norm(np.diff(corners, axis=0), axis=1).max()
    return lengths


def _errors(aligned: Aligned, partners: np.ndarray) -> DataFrame:
    """Return a point for each miss and then for each false alarm, without the columns that no row has a value for."""
    found, truth, *_ = aligned
    missed = truth[~truth["ignored"] & ~truth.index.isin(partners)]
    false_alarms = found[partners < 0]
    rows = concatenated([without_shapes(missed), without_shapes(false_alarms)])
    words: dict[str, list[Any]] = {"error": ["miss"] * len(missed) + ["false_alarm"] * len(false_alarms)}
    words |= {name: [cell or None for cell in rows[name]] for name in ("image", "id", "time", "label")}
    figures = {name: [round(cell, 7) for cell in rows[name]] for name in ("x", "y", "lon", "lat", "score", "length_m")}
    errors = frame_of(words | figures, dict.fromkeys(figures, "float64"))
    used = [name for name, column in errors.items() if name == "error" or column.notna().any()]
    return as_geodataframe(errors[used], errors["lon"], errors["lat"])
