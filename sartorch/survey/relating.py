"""Relate detections to other dates and to AIS: the step after a search, and the whole of ``match``."""

import logging
import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from sartorch.io.geo.frames import DataFrame, frame_of
from sartorch.io.labels.records import flags
from sartorch.survey.coverage import Coverage, close_in_time, places_of
from sartorch.survey.dark import mark_dark
from sartorch.survey.pairs import same_objects

log = logging.getLogger(__name__)

_SAME_PLACE = 100  # metres: a turbine's top is laid over by about so much, to opposite sides in opposite passes
_SAME_DATE = 3 * 3600  # seconds; near the poles, a place is seen again on the next orbit


def relate(targets: DataFrame, scenes: Sequence[Coverage], ais: Sequence[Path]) -> tuple[DataFrame, DataFrame | None]:
    """Return the columns that detections gain, and the ships that reported and were not found, if there is AIS.

    The arguments are those of ``mark_dark``. Its columns come first, and then those of ``mark_fixed``.
    """
    fixed = mark_fixed(targets, scenes)  # first, so that a turbine does not take a passing boat's MMSI
    if not ais:
        return fixed, None
    is_no_ship = targets["is_no_ship"] | flags(fixed, "fixed")
    marks, unseen = mark_dark(targets.assign(is_no_ship=is_no_ship), scenes, ais)
    return marks.assign(**fixed), unseen


def mark_fixed(targets: DataFrame, scenes: Sequence[Coverage]) -> DataFrame:
    """Return the columns ``dates_seen`` and ``fixed`` for each detection, or no columns unless there are several dates.

    An object, such as a platform or a turbine, is fixed if it was seen on two dates or more, and on over half of those
    on which its place was searched. Where that is one date alone, it is not known.
    """
    _warn_of_undated([scene for scene in scenes if math.isnan(scene.time)])
    dated = [scene for scene in scenes if not math.isnan(scene.time)]
    dates = close_in_time(dated, lambda scene: scene.time, _SAME_DATE, _SAME_DATE)
    if len(dates) < 2:
        return frame_of({}).reindex(targets.index)
    ordered = [scene for date in dates for scene in date]
    rows = np.concatenate([scene.rows for scene in ordered])
    object_of = np.full(len(targets), -1)
    object_of[rows] = objects = np.concatenate(same_objects(places_of(targets, ordered), _SAME_PLACE))
    lon, lat = np.zeros((2, 1 + objects.max(initial=-1)))
    lon[objects], lat[objects] = targets[["lon", "lat"]].to_numpy()[rows].T
    seen, searched = np.zeros((2, len(lon)), int)
    for date in dates:
        is_seen = np.isin(np.arange(len(lon)), object_of[np.concatenate([scene.rows for scene in date])])
        is_searched = [area.holds(lon, lat, area.margin) for area in {scene.area for scene in date}]
        seen += is_seen
        searched += np.logical_or.reduce([is_seen, *is_searched])
    is_fixed = ((seen >= 2) & (2 * seen > searched)).astype(object)
    is_fixed[searched < 2] = None
    columns = {"dates_seen": seen[objects], "fixed": is_fixed[objects]}
    return frame_of(columns, {"dates_seen": "Int64", "fixed": "boolean"}).set_axis(rows).reindex(targets.index)


def summary(targets: DataFrame, unseen_file: Path | None) -> str:
    """Count the matched, dark, fixed and unseen ships of a result in one line, which is empty if none applies."""
    unseen = targets.attrs["unseen"]
    parts = []
    if unseen is not None:
        is_dark = flags(targets, "dark") & ~flags(targets, "fixed", "ghost")
        matched = targets["mmsi"].count() if "mmsi" in targets else 0
        parts += [f"{matched} matched to AIS", f"{is_dark.sum()} dark"]
    if "fixed" in targets and len(targets):
        parts.append(f"{flags(targets, 'fixed').sum()} fixed")
    line = f"{', '.join(parts)}." if parts else ""
    if unseen:
        some = ", ".join(str(ship["mmsi"]) for ship in unseen[:10]) + (", …" if len(unseen) > 10 else "")
        line += f" {len(unseen)} ships reported there and were not found: {unseen_file or some}"
    return line


def _warn_of_undated(scenes: list[Coverage]) -> None:
    """Warn if two scenes with no time show the same place. Tiles of one scene do not."""
    for first, second in pairwise(sorted(scenes, key=lambda scene: (scene.area.lon, scene.area.lat))):
        [gap] = first.area.projected(np.array([second.area.lon]), np.array([second.area.lat]))
        if np.hypot(*gap) < 0.1 * first.area.radius and first.name != second.name:
            message = "%s and %s show one place and give no time. To find fixed objects, put the date in their names."
            log.warning(message, first.name, second.name)
            return
