"""Relate detections to other dates and to AIS: the step after a search, and the whole of ``match``."""

import logging
import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from sartorch.io.geo.frames import DataFrame, frame_of
from sartorch.io.labels.records import flags
from sartorch.survey.coverage import Coverage, dates_of
from sartorch.survey.dark import mark_dark
from sartorch.survey.sightings import Sightings

log = logging.getLogger(__name__)


def relate(targets: DataFrame, scenes: Sequence[Coverage], ais: Sequence[Path]) -> tuple[DataFrame, DataFrame | None]:
    """Return the columns that detections gain, and the ships that reported and were not found, if there is AIS.

    The arguments are those of ``mark_dark``, and ``targets`` may have an ``mmsi`` that is known already. The columns of
    ``mark_dark`` come first and then, if there are several dates, those of ``Sightings``.
    """
    undated = [scene for scene in scenes if math.isnan(scene.time)]
    for first, second in pairwise(sorted(undated, key=lambda scene: (scene.area.lon, scene.area.lat))):
        [gap] = first.area.projected(np.array([second.area.lon]), np.array([second.area.lat]))
        if np.hypot(*gap) < 0.1 * first.area.radius and first.name != second.name:  # tiles of a scene are further apart
            message = "%s and %s show one place and give no time. To find fixed objects, put the date in their names."
            log.warning(message, first.name, second.name)
            break
    dates = dates_of(scenes)
    sightings = Sightings(targets, dates) if len(dates) > 1 else None
    gained, unseen = frame_of({}).reindex(targets.index), None
    if ais:  # told what stays put, so that a turbine does not take a passing boat's MMSI
        gained, unseen = mark_dark(targets.assign(fixed=sightings.stays_put() if sightings else False), scenes, ais)
    if sightings:
        mmsi, known = (each.reindex(columns=["mmsi"])["mmsi"].astype(float) for each in (gained, targets))
        was_heard = gained.reindex(columns=["dark"])["dark"].notna()
        gained = gained.assign(**sightings.columns(mmsi.fillna(known).to_numpy(), was_heard.to_numpy()))
    if ais:
        gained.loc[targets["is_no_ship"] | flags(gained, "fixed"), "dark"] = False
    return gained, unseen


def summary(targets: DataFrame, unseen_file: Path | None) -> str:
    """Count the matched, dark, fixed and unseen ships of a result in one line, which is empty if none applies."""
    unseen = targets.attrs["unseen"]
    parts = []
    if unseen is not None:
        matched = targets["mmsi"].count() if "mmsi" in targets else 0
        parts += [f"{matched} matched to AIS", f"{flags(targets, 'dark').sum()} dark"]
    if "fixed" in targets and len(targets):
        parts.append(f"{flags(targets, 'fixed').sum()} fixed")
    line = f"{', '.join(parts)}." if parts else ""
    if unseen:
        some = ", ".join(str(ship["mmsi"]) for ship in unseen[:10]) + (", …" if len(unseen) > 10 else "")
        line += f" {len(unseen)} ships reported there and were not found: {unseen_file or some}"
    return line
