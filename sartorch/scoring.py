"""``score_targets``: how good a search was against the truth, as the command ``score`` gives it."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from sartorch.core.checks import MAX_METRES, check_float
from sartorch.data.names import canonical_labels
from sartorch.detect import Instances
from sartorch.detect.evaluation import average_precision, detection_figures, false_alarm_rates, naming_figures, outcomes
from sartorch.io.atomic import PathLike
from sartorch.io.data_files import inputs_under
from sartorch.io.geo.earth import Area
from sartorch.io.geo.frames import DataFrame, as_geodataframe, concatenated, frame_of, shapes_of, without_shapes
from sartorch.io.geo.layers import beside, files_of, require_replaceable, write_frame
from sartorch.io.outputs import require_own_places
from sartorch.io.receipts import write_result
from sartorch.survey.comparing import Comparison, boxes_of, compare, has_boxes
from sartorch.survey.given import as_table, optional_path, paths_among
from sartorch.survey.image_names import image_size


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
    paths = paths_among([detections, truth])
    folders = [Path(), *(path.parent for path in paths)]
    comparison = compare(as_table(detections, encoding), as_table(truth, encoding), within, folders)
    score = Score(_metrics(comparison, folders), _errors(comparison))
    metrics_path = optional_path(output)
    errors_path = optional_path(errors) or beside(metrics_path, "errors", ".geojson" if comparison.on_map else ".csv")
    outputs = [*filter(None, [metrics_path]), *(files_of(errors_path) if errors_path else [])]
    require_own_places(outputs, inputs_under(paths))
    require_replaceable(metrics_path, errors_path)
    if errors_path is not None:
        write_frame(score.errors, errors_path)
    if metrics_path is not None:
        write_result(metrics_path, metrics_json(score))
    return score


def metrics_json(score: Score) -> bytes:
    """Serialise the metrics as JSON."""
    return (json.dumps(score.metrics, indent=2) + "\n").encode()


def _metrics(comparison: Comparison, folders: Sequence[Path]) -> dict[str, Any]:
    """Compute the metrics. The images that the tables name are sought in the ``folders``, for their area."""
    found, truth, on_map, partners, images = comparison
    is_ignored = truth["ignored"].to_numpy()
    counted = np.flatnonzero(~np.append(is_ignored, False)[partners])
    hits = counted[partners[counted] >= 0]
    metrics = detection_figures(len(hits), len(counted), int((~is_ignored).sum()))
    labels, true_labels, classes = _labels(found, truth)
    precision = None
    if not on_map and has_boxes(found) and has_boxes(truth):
        precision = average_precision(_by_scene(comparison, labels, true_labels, classes))
    metrics |= {"ap50": precision and precision.ap50, "ap": precision and precision.ap, "pd": metrics["recall"]}
    metrics |= _by_area(metrics["false_alarms"], images, folders)
    if classes:
        targets = np.flatnonzero(~is_ignored)
        matches = np.where(partners[counted] >= 0, np.searchsorted(targets, partners[counted]), -1)
        every = outcomes([true_labels[each] for each in targets], [labels[each] for each in counted], matches.tolist())
        metrics |= naming_figures(every, classes)
    errors = found["length_m"].to_numpy()[hits] - _true_lengths(truth.iloc[partners[hits]])
    errors = errors[np.isfinite(errors)]
    return metrics | {
        "length_error_m": float(np.abs(errors).mean()) if len(errors) else None,
        "length_bias_m": float(errors.mean()) if len(errors) else None,
        "n_lengths": len(errors),
        "compared": "on the map" if on_map else "in pixels",
    }


def _errors(comparison: Comparison) -> DataFrame:
    """Return a point for each miss and then for each false alarm, without the columns that no row has a value for."""
    found, truth, _, partners, _ = comparison
    missed = truth[~truth["ignored"] & ~truth.index.isin(partners)]
    false_alarms = found[partners < 0]
    rows = concatenated([without_shapes(missed), without_shapes(false_alarms)])
    words: dict[str, list[Any]] = {"error": ["miss"] * len(missed) + ["false_alarm"] * len(false_alarms)}
    words |= {name: [cell or None for cell in rows[name]] for name in ("image", "id", "time", "label")}
    figures = {name: [round(cell, 7) for cell in rows[name]] for name in ("x", "y", "lon", "lat", "score", "length_m")}
    errors = frame_of(words | figures, dict.fromkeys(figures, "float64"))
    used = [name for name, column in errors.items() if name == "error" or column.notna().any()]
    return as_geodataframe(errors[used], errors["lon"], errors["lat"])


def _labels(found: DataFrame, truth: DataFrame) -> tuple[list[str], list[str], list[str]]:
    """Return each side's labels in one spelling, and the classes: none if the detections tell no true ones apart."""
    labels, true_labels = found["label"].tolist(), truth["label"].tolist()
    spelling = canonical_labels([*labels, *true_labels], sorted(set(canonical_labels(labels).values())))
    labels, true_labels = ([spelling[label] for label in own] for own in (labels, true_labels))
    is_named = len(set(labels)) > 1 and not set(labels).isdisjoint(true_labels)
    return labels, true_labels, sorted({*labels, *true_labels}) if is_named else []


def _by_scene(
    comparison: Comparison, labels: list[str], true_labels: list[str], classes: list[str]
) -> list[tuple[Instances, Instances, Instances]]:
    """Return each scene's detections, targets and ignored targets, as ``average_precision`` takes them."""
    found, truth, *_ = comparison
    detections, targets = _instances(found, labels, classes), _instances(truth, true_labels, classes)
    is_ignored = truth["ignored"].to_numpy()
    in_found, in_truth = (each.groupby("scene").indices for each in (found, truth))
    scenes = []
    for scene in sorted({*in_found, *in_truth}):
        own, others = (each.get(scene, np.zeros(0, int)) for each in (in_found, in_truth))
        counted, ignored = (torch.from_numpy(others[which]) for which in (~is_ignored[others], is_ignored[others]))
        scenes.append((detections[torch.from_numpy(own)], targets[counted], targets[ignored]))
    return scenes


def _instances(targets: DataFrame, labels: list[str], classes: list[str]) -> Instances:
    numbers = np.array([classes.index(label) if classes else 0 for label in labels], np.int64)
    scores = np.nan_to_num(targets["score"].to_numpy(np.float32))
    return Instances(torch.from_numpy(boxes_of(targets)).float(), torch.from_numpy(scores), torch.from_numpy(numbers))


def _by_area(false_alarms: int, images: Sequence[str], folders: Sequence[Path]) -> dict[str, float | None]:
    """Return the false alarm rates over the whole of the named images, which are None unless all are found."""
    sizes = {image: image_size(image, folders) for image in set(images)}
    counts, areas = np.reshape([sizes[image] for image in images], (-1, 2)).T
    pixels, square_metres = float(counts.sum()), float(counts @ areas)
    if not pixels > 0:
        return {"megapixels": None} | dict.fromkeys(false_alarm_rates(0, 0, None))
    rates = false_alarm_rates(false_alarms, int(pixels), None if math.isnan(square_metres) else square_metres)
    return {"megapixels": pixels / 1e6} | rates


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
