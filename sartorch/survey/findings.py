"""Detections as users get them: named, measured and placed on the earth."""

import hashlib
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sartorch.detect import Cascade, Detector
from sartorch.detect.boxes.geometry import centres
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.results import headings
from sartorch.io.band_names import without_polarisation
from sartorch.io.geo.georeference import ground_steps
from sartorch.io.scene import Scene
from sartorch.io.source import Locator
from sartorch.io.text.tables import rounded


@dataclass
class Finding:
    """One detection. What its scene does not tell is None.

    Attributes:
        image: The file in which it was found.
        x: Of its box's centre, in pixels from the top left corner; as are ``y`` and the box's four edges.
        score: Higher is likelier.
        label: Its class.
        length: In pixels, as is ``width``.
        heading: In degrees clockwise from up, modulo 180. A target that is too round has none, and no bearing.
        lon: In degrees of WGS 84, as is ``lat``.
        length_m: In metres, as is ``width_m``.
        bearing: In degrees clockwise from true north, modulo 180.
        ghost: Whether it seems to be an azimuth ambiguity of something brighter.
        bands: The polarisations in which it was found, such as ``VV+VH``, where several were searched.
        time: When the scene's acquisition began, in UTC.
        outline: The longitude and latitude of its box's corners.
        label_score: How sure a chip classifier is of the label, where one gave it.
        id: The same in every search that finds it at the same pixel of the same scene.
        contrast_db: Its peak over the median of the clutter around it.
        incidence: The radar's angle from the vertical there, in degrees.
        mmsi: Of the ship whose AIS track it was matched to.
        ais_distance_m: From where that track would show the ship.
        dark: Whether no track was matched to it. None where the AIS does not cover it.
        dates_seen: On how many dates something was found at its place, its own included.
        fixed: Whether it stays put. None where its place was searched on one date alone.
    """

    image: str
    x: float
    y: float
    xmin: float
    ymin: float
    xmax: float
    ymax: float
    score: float
    label: str
    length: float
    width: float
    heading: float | None
    lon: float | None = None
    lat: float | None = None
    length_m: float | None = None
    width_m: float | None = None
    bearing: float | None = None
    ghost: bool | None = None
    bands: str | None = None
    time: str | None = None
    outline: list[list[float]] = field(default_factory=list)
    label_score: float | None = None
    id: str | None = None
    contrast_db: float | None = None
    incidence: float | None = None
    mmsi: int | None = None
    ais_distance_m: float | None = None
    dark: bool | None = None
    dates_seen: int | None = None
    fixed: bool | None = None


@dataclass
class SceneFindings:
    """All that was found in one scene."""

    name: str
    findings: list[Finding]
    known: list[str]  #: the fields that may be None, and are not in this scene
    notes: list[str] = field(default_factory=list)  #: choices made in reading it
    extras: dict[str, Any] = field(default_factory=dict)  #: JSON values that were made while it was open
    time: str | None = None
    area: list[Any] | None = None  #: what was searched, from ``Area.to_json``
    motion: list[list[float]] | None = None  #: ``Viewing.motion`` of each finding
    is_skipped: bool = False  #: it lies outside the area of interest

    def fill(self, name: str, values: Sequence[Any]) -> None:
        """Give each finding its value of this field."""
        self.known.append(name)
        for finding, value in zip(self.findings, values, strict=True):
            setattr(finding, name, value)


def detector_labels(detector: Detector, found: Instances) -> list[str]:
    """What the detector itself calls each detection: its class or, if it tells none apart, its one training label."""
    names = detector.classes or [detector.notes.get("label", "target")]
    return [names[position] for position in found.classes.tolist()]


def findings_in(name: str, found: Instances, detector: Detector, scene: Scene | None = None) -> SceneFindings:
    """A finding for each detection: in metres, on the earth and in time, as far as the scene says."""
    boxes = found.boxes.cpu().double().round(decimals=2)
    middles = centres(boxes).round(decimals=3)
    oriented = found.oriented.cpu()
    shown = torch.cat([oriented[:, :2], headings(oriented)[:, None]], 1).double().round(decimals=1)
    labels = detector_labels(detector, found)
    rows = zip(middles.tolist(), boxes.tolist(), found.scores.tolist(), labels, shown.tolist(), strict=True)
    findings = []
    for (x, y), (xmin, ymin, xmax, ymax), score, label, (length, width, heading) in rows:
        findings.append(
            Finding(name, x, y, xmin, ymin, xmax, ymax, rounded(score), label, length, width, _direction(heading))
        )
    result = SceneFindings(name, findings, known=[])
    if isinstance(detector, Cascade) and detector.classifier is not None:
        result.fill("label_score", [rounded(score) for score in found.label_scores.tolist()])
    if scene is None:
        return result
    if scene.locate is not None:
        places = _on_earth(middles, boxes, scene.locate)
        result.fill("lon", places[:, 0, 0].tolist())
        result.fill("lat", places[:, 0, 1].tolist())
        result.fill("outline", places[:, 1:].tolist())
        _measure(result, oriented, *ground_steps(scene.locate, *middles.numpy().T), has_north=True)
    elif scene.resolution is not None:
        row_metres, column_metres = scene.resolution
        _measure(result, oriented, np.array([[column_metres], [0]]), np.array([[0], [-row_metres]]))
    if scene.time is not None:
        result.fill("time", [scene.time] * len(findings))
    return result


def stable_ids(findings: Sequence[Finding], scene: Scene) -> list[str]:
    """From the scene's name and time and each one's place, and so from neither its folder nor the other findings."""
    name = without_polarisation(Path(scene.name).absolute().as_posix().removesuffix("/manifest.safe"))
    ids = []
    repeats: Counter[str] = Counter()
    for each in findings:
        place = f"{each.x:.0f} {each.y:.0f} {each.lon or 0:.1f} {each.lat or 0:.1f}"
        key = f"{Path(name).stem} {scene.time} {place}"
        repeats[key] += 1
        digest = hashlib.sha256(f"{key} {repeats[key]}".encode(errors="replace")).hexdigest()
        ids.append(f"d{digest[:11]}")  # with a letter first, no spreadsheet takes it for a number
    return ids


def _direction(degrees: float) -> float | None:
    """Of an axis, to a tenth of a degree."""
    return None if math.isnan(degrees) else round(degrees % 180, 1) % 180


def _on_earth(middles: Tensor, boxes: Tensor, locate: Locator) -> np.ndarray:
    """``[K, 5, 2]``: the longitude and latitude of each box's centre, and then of its four corners."""
    x, y = middles.unbind(1)
    xmin, ymin, xmax, ymax = boxes.unbind(1)
    xs = torch.stack([x, xmin, xmax, xmax, xmin], 1)
    ys = torch.stack([y, ymin, ymin, ymax, ymax], 1)
    lon, lat = locate(xs.flatten().numpy(), ys.flatten().numpy())
    return np.stack([lon, lat], 1).round(7).reshape(*xs.shape, 2)  # to about a centimetre


def _measure(
    scene: SceneFindings, oriented: Tensor, right: np.ndarray, down: np.ndarray, has_north: bool = False
) -> None:
    """``right`` and ``down`` ``[2, K]`` are the metres east and north of a pixel's two sides, which need not be alike.

    An oriented box's second moments are carried onto the ground, and its axes found again there.
    """
    lengths, widths, angles = oriented.double().nan_to_num().numpy().T
    along = lengths * (np.cos(angles) * right + np.sin(angles) * down)
    across = widths * (np.cos(angles) * down - np.sin(angles) * right)
    directions, sides, _ = np.linalg.svd(np.stack([along.T, across.T], 2))
    scene.fill("length_m", sides[:, 0].round(1).tolist())
    scene.fill("width_m", sides[:, 1].round(1).tolist())
    if has_north:
        east, north = directions[:, :, 0].T
        bearings = np.where(headings(oriented).isnan().numpy(), np.nan, np.degrees(np.arctan2(east, north)))
        scene.fill("bearing", [_direction(each) for each in bearings.tolist()])
