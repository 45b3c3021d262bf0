"""Fixed objects, such as platforms and turbines: what is found at one place on date after date."""

import logging
import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from sartorch.survey.frames import Frame, close_in_time
from sartorch.survey.pairs import same_objects

log = logging.getLogger(__name__)

FIXED_COLUMNS = {"dates_seen": int, "fixed": bool}
_SAME_PLACE = 100  # metres: a turbine's top is laid over by about so much, to opposite sides in opposite passes
_SAME_DATE = 3 * 3600  # seconds; near the poles, a place is seen again on the next orbit


def mark_fixed(frames: Sequence[Frame]) -> None:
    """Give each frame ``FIXED_COLUMNS``, if there are several dates.

    An object is fixed if it was seen on two dates or more, and on over half of those on which its place was searched.
    Where that is one date alone, it is not known.
    """
    _warn_of_undated([frame for frame in frames if math.isnan(frame.time)])
    dated = [frame for frame in frames if not math.isnan(frame.time)]
    dates = close_in_time(dated, lambda frame: frame.time, _SAME_DATE, _SAME_DATE)
    if len(dates) < 2:
        return
    ordered = [frame for date in dates for frame in date]
    objects = dict(zip(ordered, same_objects([(each.lon, each.lat) for each in ordered], _SAME_PLACE), strict=True))
    lon, lat = np.zeros((2, 1 + max(own.max(initial=-1) for own in objects.values())))
    for frame, own in objects.items():
        lon[own], lat[own] = frame.lon, frame.lat
    seen, searched = np.zeros((2, len(lon)), int)
    for date in dates:
        is_seen = np.isin(np.arange(len(lon)), np.concatenate([objects[frame] for frame in date]))
        is_searched = [area.holds(lon, lat, area.doubt) for area in {frame.area for frame in date}]
        seen += is_seen
        searched += np.logical_or.reduce([is_seen, *is_searched])
    is_fixed = (seen >= 2) & (2 * seen > searched)
    for frame, own in objects.items():
        frame.gained["dates_seen"] = seen[own].tolist()
        frame.gained["fixed"] = [bool(is_fixed[each]) if searched[each] > 1 else None for each in own]
        frame.is_no_ship |= is_fixed[own]


def _warn_of_undated(frames: list[Frame]) -> None:
    """Where two show the same place. Tiles of one scene do not."""
    for first, second in pairwise(sorted(frames, key=lambda frame: (frame.area.lon, frame.area.lat))):
        [gap] = first.area.projected(np.array([second.area.lon]), np.array([second.area.lat]))
        if np.hypot(*gap) < 0.1 * first.area.radius and first.name != second.name:
            message = "%s and %s show one place and give no time. To find fixed objects, put the date in their names."
            log.warning(message, first.name, second.name)
            return
