"""Turn detections in pixels into rows of a frame: named, measured and located."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sartorch.detect import Cascade, Detector, Instances
from sartorch.detect.boxes.geometry import centres
from sartorch.io.bands import without_polarisation
from sartorch.io.geo.frames import DataFrame, convex_polygon, frame_of, with_shapes
from sartorch.io.geo.georeference import ground_steps
from sartorch.io.labels.shapes import CORNERS
from sartorch.io.scene import Scene
from sartorch.io.tables import rounded
from sartorch.survey.coverage import MOTION

#: The columns of a search in their order, with their types. docs/products.md gives their meanings.
DTYPES = {
    "image": "object",
    **dict.fromkeys(["x", "y", *CORNERS, "score"], "float64"),
    "label": "object",
    **dict.fromkeys(["lon", "lat", "length", "width", "heading", "length_m", "width_m", "bearing"], "float64"),
    "ghost": "boolean",
    "bands": "object",
    "time": "object",
    "label_score": "float64",
    "id": "object",
    **dict.fromkeys(["contrast_db", "incidence", *MOTION], "float64"),
    "stack_band": "object",
}
_ALWAYS = ["image", "x", "y", *CORNERS, "score", "label", "length", "width", "heading"]
#: A scene's targets before they join the others: a list or an array for some of ``DTYPES``, and perhaps ``geometry``.
#: A frame of its own for each would add a tenth to the search of many small scenes.
Columns = dict[str, Any]


def as_frame(name: str, found: Instances, detector: Detector, scene: Scene | None = None) -> DataFrame:
    """Return the rows of ``columns_of`` as a frame, which is a ``GeoDataFrame`` if the scene has a georeference."""
    return joined([columns_of(name, found, detector, scene)])


def columns_of(name: str, found: Instances, detector: Detector, scene: Scene | None) -> Columns:
    """Describe each detection in the image of this ``name``: in pixels, in metres, on the map and in time.

    A column that the scene gives no values for is left out.
    """
    boxes = found.boxes.cpu().double().round(decimals=2)
    middles = centres(boxes).round(decimals=3)
    length, width = found.oriented[:, :2].cpu().double().round(decimals=1).numpy().T
    columns: Columns = {
        "image": [name] * len(found),
        **dict(zip(["x", "y", *CORNERS], torch.cat([middles, boxes], 1).numpy().T, strict=True)),
        "score": [rounded(score) for score in found.scores.tolist()],
        "label": detector_labels(detector, found),
        "length": length,
        "width": width,
        "heading": _axes(found.headings.cpu().double().round(decimals=1).numpy()),
    }
    if any(isinstance(part, Cascade) and part.classifier is not None for part in detector.modules()):
        columns["label_score"] = [rounded(score) for score in found.label_scores.tolist()]
    if scene is not None and scene.time is not None:
        columns["time"] = [scene.time] * len(found)
    if scene is not None and scene.locate is not None:
        points = torch.cat([middles, boxes[:, [0, 1, 2, 1, 2, 3, 0, 3]]], 1)  # each centre, and then its four corners
        places = np.stack(scene.locate(*points.view(-1, 2).numpy().T), 1).round(7).reshape(-1, 5, 2)  # to about 1 cm
        columns["lon"], columns["lat"] = places[:, 0].T
        columns |= _on_ground(found, *ground_steps(scene.locate, *middles.numpy().T))
        columns["geometry"] = [convex_polygon(corners) for corners in places[:, 1:].tolist()]
    elif scene is not None and scene.resolution is not None:
        row_metres, column_metres = scene.resolution
        columns |= _on_ground(found, np.array([[column_metres], [0]]), np.array([[0], [-row_metres]]))
        del columns["bearing"]  # north is not known
    return columns


def joined(parts: Sequence[Columns | DataFrame]) -> DataFrame:
    """Join the targets of several scenes, with the columns that any of them has, in the order of ``DTYPES``."""

    def column(name: str, missing: float | None) -> np.ndarray:
        dtype = float if DTYPES.get(name) == "float64" else object
        cells = (np.asarray(part[name] if name in part else [missing] * len(part["x"]), dtype) for part in parts)
        return np.concatenate([np.zeros(0, dtype), *cells])

    present = set(_ALWAYS).union(*parts)
    targets = frame_of({name: column(name, np.nan) for name in DTYPES if name in present}, DTYPES)
    return with_shapes(targets, column("geometry", None)) if "geometry" in present else targets


def detector_labels(detector: Detector, found: Instances) -> list[str]:
    """Return each detection's class name. A detector with no classes gives its one training label."""
    names = detector.classes or [detector.notes.get("label", "target")]
    return [names[position] for position in found.classes.tolist()]


def stable_ids(columns: Columns, scene: Scene) -> list[str]:
    """Hash the scene's name and time with each target's place. The folder and the other targets have no part in it."""
    name = without_polarisation(Path(scene.name).absolute().as_posix().removesuffix("/manifest.safe"))
    ids = []
    repeats: Counter[str] = Counter()
    zeros = np.zeros(len(columns["x"]))
    for x, y, lon, lat in np.column_stack([columns.get(key, zeros) for key in ("x", "y", "lon", "lat")]).tolist():
        key = f"{Path(name).stem} {scene.time} {x:.0f} {y:.0f} {lon or 0:.1f} {lat or 0:.1f}"
        repeats[key] += 1
        digest = hashlib.sha256(f"{key} {repeats[key]}".encode(errors="replace")).hexdigest()
        ids.append(f"d{digest[:11]}")  # with a letter first, no spreadsheet takes it for a number
    return ids


def _axes(degrees: np.ndarray) -> list[float]:
    """Round directions modulo 180 to a tenth of a degree."""
    return [round(each % 180, 1) % 180 for each in degrees.tolist()]


def _on_ground(found: Instances, right: np.ndarray, down: np.ndarray) -> dict[str, Any]:
    """Return the columns ``length_m``, ``width_m`` and ``bearing`` of oriented boxes.

    ``right`` and ``down`` ``[2, K]`` are the metres east and north of a pixel's two sides, which need not be alike. So
    a box's second moments are carried onto the ground, and its axes found again there.
    """
    lengths, widths, angles = found.oriented.cpu().double().nan_to_num().numpy().T
    along = lengths * (np.cos(angles) * right + np.sin(angles) * down)
    across = widths * (np.cos(angles) * down - np.sin(angles) * right)
    directions, sides, _ = np.linalg.svd(np.stack([along.T, across.T], 2))
    east, north = directions[:, :, 0].T
    bearings = np.where(found.headings.cpu().isnan().numpy(), np.nan, np.degrees(np.arctan2(east, north)))
    return {"length_m": sides[:, 0].round(1), "width_m": sides[:, 1].round(1), "bearing": _axes(bearings)}
