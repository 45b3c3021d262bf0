"""Keeping, of files of any size, the few reports that bear on each pass."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sartorch.core.runtime.progress import track
from sartorch.io.ais.reports import Reports, joined
from sartorch.io.geo.areas import Area
from sartorch.io.geo.earth import in_space

OLDEST = 2 * 3600  #: seconds before or after a pass from which a report is kept
FARTHEST = 100_000  #: metres beyond it, likewise
_MOST_UNTHINNED = 100_000
_FINEST = 10  # seconds between the reports of one ship that are kept


@dataclass
class Nearby:
    """The reports around one pass, which searched these ``areas`` from ``start`` to ``stop``."""

    start: float
    stop: float
    areas: Sequence[Area]
    lengths: dict[int, float] = field(default_factory=dict)  #: by MMSI; few of a ship's reports may give its size

    def __post_init__(self) -> None:
        centres = in_space(*np.array([(area.lon, area.lat) for area in self.areas]).T)
        self._centre = centres.mean(0)
        reaches = np.linalg.norm(centres - self._centre, axis=1) + [area.radius for area in self.areas]
        self._reach = reaches.max() + FARTHEST
        self._kept: list[Reports] = []

    def add(self, batch: Reports) -> None:
        """Keep what is near in time and place."""
        batch = batch.taken((batch.time >= self.start - OLDEST) & (batch.time <= self.stop + OLDEST))
        is_near = np.linalg.norm(in_space(batch.lon, batch.lat) - self._centre, axis=1) <= self._reach
        sized = batch.taken(np.isfinite(batch.length) & (is_near | np.isnan(batch.lon)))
        self.lengths.update(zip(sized.mmsi.tolist(), sized.length.tolist(), strict=True))
        self._kept.append(batch.taken(is_near))
        if sum(len(each.mmsi) for each in self._kept[1:]) > _MOST_UNTHINNED:
            self._kept = [self.reports()]

    def reports(self) -> Reports:
        """One of each ship in each period, in order. Away from the pass the periods double, which bounds the memory."""
        reports = joined(self._kept)
        during = reports.time.clip(self.start, self.stop)
        beyond = reports.time - during
        doublings = np.sign(beyond) * np.ceil(np.log2(1 + np.abs(beyond) / _FINEST))
        periods = (during - self.start) // _FINEST + doublings
        order = np.lexsort((np.abs(beyond), periods, reports.mmsi))
        is_first = (np.diff(reports.mmsi[order], prepend=-1) != 0) | (np.diff(periods[order], prepend=math.inf) != 0)
        return reports.taken(order[is_first])


def checked_ais(paths: Sequence[Path]) -> list[Path]:
    """The files that ``paths`` name or hold. A fault shows now, and not after a long search."""
    if not paths:
        return []
    from sartorch.io.ais.files import ais_files  # which imports Arrow

    return ais_files(paths)


def gather(files: Sequence[Path], passes: Sequence[Nearby]) -> None:
    """Fill each of the ``passes``, in one reading of the files."""
    from sartorch.io.ais.files import stream_reports  # which imports Arrow

    spacings: dict[int, float] = {}  # by the minute
    for reach, seconds in ((OLDEST, 120), (600, 0)):
        for each in passes:
            minutes = range(int(each.start - reach) // 60, int(each.stop + reach) // 60 + 1)
            spacings |= dict.fromkeys(minutes, seconds)
    for file in files:
        batches = stream_reports(file, lambda time: spacings.get(int(time) // 60, math.inf))
        for batch in track(batches, f"Reading {file.name}"):
            first, last = batch.time.min(initial=math.inf), batch.time.max(initial=-math.inf)
            for each in passes:
                if first <= each.stop + OLDEST and last >= each.start - OLDEST:
                    each.add(batch)
