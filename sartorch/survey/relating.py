"""Relating detections to one another and to AIS: the step after the search, for findings and for tables alike."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sartorch.errors import InputError
from sartorch.io.geo.features import Feature, point_feature
from sartorch.io.geo.table import Table
from sartorch.io.labels.records import Record, Records
from sartorch.survey.ais.dark import AIS_COLUMNS, mark_dark
from sartorch.survey.findings import SceneFindings
from sartorch.survey.fixed import FIXED_COLUMNS, mark_fixed
from sartorch.survey.frames import Frame, add_geometry, frame_of, frames_in

log = logging.getLogger(__name__)


def relate_findings(scenes: Sequence[SceneFindings], ais: Sequence[Path]) -> Table | None:
    """Fill in what other dates and AIS tell of each finding. Return the ships that were not found, if there is AIS."""
    framed = [(scene, frame_of(scene)) for scene in scenes if not scene.is_skipped]
    unseen = _relate([frame for _, frame in framed if frame], ais)
    for scene, frame in framed:
        nothing = {name: [None] * len(scene.findings) for name in AIS_COLUMNS if ais}
        for name, values in (frame.gained if frame else nothing).items():
            scene.fill(name, values)
    if ais and (unlocated := [scene.name for scene, frame in framed if frame is None]):
        log.warning(
            "%d scenes have no georeference, such as %s, so `dark` is empty there.", len(unlocated), unlocated[0]
        )
    return unseen


def relate_records(tables: Sequence[Records], ais: Sequence[Path]) -> tuple[Table, Table | None]:
    """All their rows, with the columns that they gain; and the ships that were not found, if there is AIS."""
    features = [list(map(_as_feature, table.items)) for table in tables]
    framed = [
        (frame, [own[each] for each in positions])
        for table, own in zip(tables, features, strict=True)
        for frame, positions in _frames(table, bool(ais))
    ]
    frames = [frame for frame, _ in framed]
    unseen = _relate(frames, ais)
    gained = dict(AIS_COLUMNS) if ais else {}
    if any("fixed" in frame.gained for frame in frames):
        gained |= FIXED_COLUMNS
    elif not ais:
        log.warning("The detections are of one date, and there is no --ais, so nothing is added.")
    rows = [each for own in features for each in own]
    columns = list(dict.fromkeys([*(name for table in tables for name in table.columns), *gained]))
    for row in rows:
        row["properties"] = dict.fromkeys(columns) | row["properties"] | dict.fromkeys(gained)
    for frame, own in framed:
        for name, values in frame.gained.items():
            for row, value in zip(own, values, strict=True):
                row["properties"][name] = value
    types = {name: gained.get(name) or _type_of([row["properties"][name] for row in rows]) for name in columns}
    return Table(types, rows), unseen


def summary(rows: Sequence[dict[str, Any]], unseen: Table | None, where: Path | None) -> str:
    """A line for the user, or none. ``where`` is the file of the ships that were not found."""
    parts = []
    if unseen is not None:
        dark = sum(bool(row["dark"] and not row.get("fixed") and not row.get("ghost")) for row in rows)
        parts += [f"{sum(row['mmsi'] is not None for row in rows)} matched to AIS", f"{dark} dark"]
    if any("fixed" in row for row in rows):
        parts.append(f"{sum(row['fixed'] is True for row in rows)} fixed")
    line = f"{', '.join(parts)}." if parts else ""
    if unseen:
        some = ", ".join(str(row["mmsi"]) for row in unseen[:10]) + (", …" if len(unseen) > 10 else "")
        line += f" {len(unseen)} ships reported there and were not found: {where or some}"
    return line


def _relate(frames: Sequence[Frame], ais: Sequence[Path]) -> Table | None:
    mark_fixed(frames)  # first, so that a turbine does not take a passing boat's MMSI
    return mark_dark(frames, ais) if ais else None


def _frames(table: Records, with_geometry: bool) -> list[tuple[Frame, list[int]]]:
    frames = frames_in(table)
    left_out = len(table.items) - sum(len(positions) for _, positions in frames)
    if left_out and not frames:
        raise InputError(f"No row of {table.name} has both a place and a time. It needs the columns lon, lat and time.")
    if left_out:
        log.warning("%d rows of %s have no place or no time, and gain nothing.", left_out, table.name)
    if with_geometry and table.has("image"):
        for frame, _ in frames:
            add_geometry(frame, Path(table.name).parent)
    return frames


def _as_feature(record: Record) -> Feature:
    if record.shape is None and (place := record.place()):
        return point_feature(*place, dict(record.values))
    geometry = None if record.shape is None else record.shape.__geo_interface__
    return {"type": "Feature", "geometry": geometry, "properties": dict(record.values)}


def _type_of(values: list[Any]) -> type:
    types = {type(value) for value in values if value is not None}
    if types == {int, float}:
        return float
    return types.pop() if len(types) == 1 and types <= {bool, int, float} else str
