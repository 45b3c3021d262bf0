"""The figures of a comparison with the truth, under the keys of ``metrics.json``, and its errors as rows."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sartorch.data.names import canonical_labels
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.metrics.average_precision import average_precision
from sartorch.detect.metrics.matching import detection_figures
from sartorch.detect.metrics.recognition import false_alarm_rates, naming_figures, outcomes
from sartorch.errors import InputError
from sartorch.io.geo.areas import Area
from sartorch.io.geo.features import Feature, point_feature
from sartorch.io.geo.table import Table
from sartorch.io.labels.records import Record
from sartorch.io.scene import Scene
from sartorch.survey.scoring.comparing import Comparison, Side

_ERROR_COLUMNS = {
    **dict.fromkeys(["error", "image", "id", "time", "label"], str),
    **dict.fromkeys(["x", "y", "lon", "lat", "score", "length_m"], float),
}


def figures_of(comparison: Comparison, folders: Sequence[Path]) -> dict[str, Any]:
    """The images that the tables name are sought in the ``folders``, for the area that they cover."""
    found, truth, on_map, is_ignored, partners, images = comparison
    counted = np.flatnonzero(~np.append(is_ignored, False)[partners])
    hits = counted[partners[counted] >= 0]
    figures = detection_figures(len(hits), len(counted), int((~is_ignored).sum()))
    labels, true_labels, classes = _labels(found, truth)
    precision = None
    if not on_map and found.has_boxes() and truth.has_boxes():
        precision = average_precision(_by_image(comparison, labels, true_labels, classes))
    figures |= {"ap50": precision and precision.ap50, "ap": precision and precision.ap, "pd": figures["recall"]}
    figures |= _by_area(figures["false_alarms"], images, folders)
    if classes:
        targets = np.flatnonzero(~is_ignored)
        matches = np.where(partners[counted] >= 0, np.searchsorted(targets, partners[counted]), -1)
        every = outcomes([true_labels[each] for each in targets], [labels[each] for each in counted], matches.tolist())
        figures |= naming_figures(every, classes)
    errors = np.array([found.records[each].length_m() - _true_length(truth.records[partners[each]]) for each in hits])
    errors = errors[np.isfinite(errors)]
    return figures | {
        "length_error_m": float(np.abs(errors).mean()) if len(errors) else None,
        "length_bias_m": float(errors.mean()) if len(errors) else None,
        "n_lengths": len(errors),
        "compared": "on the map" if on_map else "in pixels",
    }


def errors_of(comparison: Comparison) -> Table:
    """A row for each miss, and then for each false alarm."""
    found, truth, _, is_ignored, partners, _ = comparison
    missed = np.setdiff1d(np.flatnonzero(~is_ignored), partners)
    rows = [_error("miss", truth, each) for each in missed]
    rows += [_error("false_alarm", found, each) for each in np.flatnonzero(partners < 0).tolist()]
    used = [
        name for name in _ERROR_COLUMNS if name == "error" or any(row["properties"][name] is not None for row in rows)
    ]
    for row in rows:
        row["properties"] = {name: row["properties"][name] for name in used}
    return Table({name: _ERROR_COLUMNS[name] for name in used}, rows)


def _error(kind: str, side: Side, position: int) -> Feature:
    record = side.records[position]
    numbers = *side.centres()[position], *side.places[position], record.row.number("score"), record.length_m()
    cells: list[Any] = [kind, *(record.row.text(name) or None for name in ("image", "id", "time", "label"))]
    cells += [None if number is None or math.isnan(number) else round(float(number), 7) for number in numbers]
    row = dict(zip(_ERROR_COLUMNS, cells, strict=True))
    return point_feature(row["lon"], row["lat"], row) | ({"geometry": None} if row["lon"] is None else {})


def _labels(found: Side, truth: Side) -> tuple[list[str], list[str], list[str]]:
    """Those of each side, and the classes. There are none where the detections tell none of the truth's apart."""
    labels, true_labels = ([record.row.text("label") for record in side.records] for side in (found, truth))
    spelling = canonical_labels([*labels, *true_labels], sorted(set(canonical_labels(labels).values())))
    labels, true_labels = ([spelling[label] for label in own] for own in (labels, true_labels))
    is_named = len(set(labels)) > 1 and not set(labels).isdisjoint(true_labels)
    return labels, true_labels, sorted({*labels, *true_labels}) if is_named else []


def _by_image(
    comparison: Comparison, labels: list[str], true_labels: list[str], classes: list[str]
) -> list[tuple[Instances, Instances, Instances]]:
    found, truth, _, is_ignored, *_ = comparison

    def instances(side: Side, names: list[str], wanted: np.ndarray) -> Instances:
        numbers = [classes.index(names[each]) if classes else 0 for each in np.flatnonzero(wanted)]
        boxes, scores = (torch.from_numpy(values[wanted]).float() for values in (side.boxes, side.scores))
        return Instances(boxes, scores, torch.tensor(numbers, dtype=torch.long, device="cpu"))

    return [
        (
            instances(found, labels, found.images == image),
            instances(truth, true_labels, (truth.images == image) & ~is_ignored),
            instances(truth, true_labels, (truth.images == image) & is_ignored),
        )
        for image in sorted({*found.images, *truth.images})
    ]


def _by_area(false_alarms: int, images: Iterable[str], folders: Sequence[Path]) -> dict[str, float | None]:
    """Over the whole of the images that are named. None unless all of them are there."""
    sizes = [_size(image, folders) for image in images]
    pixels, square_metres = np.reshape(sizes, (-1, 2)).sum(0).tolist()
    if not pixels > 0:
        return {"megapixels": None} | dict.fromkeys(false_alarm_rates(0, 0, None))
    rates = false_alarm_rates(false_alarms, int(pixels), None if math.isnan(square_metres) else square_metres)
    return {"megapixels": pixels / 1e6} | rates


def _size(image: str, folders: Sequence[Path]) -> tuple[float, float]:
    """Pixels and square metres, or NaN."""
    for folder in folders:
        with suppress(InputError), Scene([folder / image], scale=None) as scene:
            pixels = math.prod(scene.shape)
            return pixels, pixels * math.prod(scene.resolution or [math.nan])
    return math.nan, math.nan


def _true_length(record: Record) -> float:
    """As it is stated, or else that of the least rectangle around its polygon."""
    if "lengthm" in record.row.cells or record.shape is None or record.shape.area == 0 or record.row.text("length"):
        return record.length_m()
    import shapely

    corners = shapely.get_coordinates(
        shapely.oriented_envelope(Area.around(*shapely.get_coordinates(record.shape).T).shape)
    )
    return float(np.linalg.norm(np.diff(corners, axis=0), axis=1).max())
