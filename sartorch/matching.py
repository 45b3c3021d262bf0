"""From detections to ships with names, dark ships and fixed objects. The command ``match`` is this call."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from sartorch.io.atomic import PathLike
from sartorch.io.geo.layers import files_of
from sartorch.io.geo.table import Table, beside, needs_map
from sartorch.io.outputs import require_own_places
from sartorch.survey.ais.nearby import checked_ais
from sartorch.survey.given import as_paths, as_records
from sartorch.survey.relating import relate_records


class Matched(NamedTuple):
    """What ``match_targets`` returns.

    Attributes:
        detections: Every row that was given, with its own columns and those that it gained.
        unseen: The ships that reported from among the detections, and were not found. None without AIS.
    """

    detections: Table
    unseen: Table | None


def match_targets(
    detections: Any, ais: PathLike | Iterable[PathLike] | None = None, *, output: PathLike | None = None
) -> Matched:
    """Match detections to AIS tracks, one to one, and mark what stays put from date to date.

    Args:
        detections: A table or a layer with a place and a ``time`` for each: a file, what ``find_targets`` returns, or a
            GeoDataFrame. Or a list of such.
        ais: Files of AIS reports, or folders of them. Each row then gains ``mmsi``, ``ais_distance_m`` and ``dark``.
        output: Write the rows here, and the ships that were not found beside them, as ``NAME_unseen``.

    Returns:
        The rows, which have ``dates_seen`` and ``fixed`` too if they are of several dates, and those ships.

    Raises:
        InputError: A file cannot be read or written, or has no row with a place and a time.
    """
    given = detections if isinstance(detections, list | tuple) else [detections]
    ais_files = checked_ais(as_paths(ais))
    path = Path(output).expanduser() if output else None
    unseen_path = beside(path, "unseen") if ais_files else None
    if path is not None:
        needs_map(path)
        inputs = as_paths(each for each in given if isinstance(each, str | os.PathLike)) + ais_files
        require_own_places([file for each in (path, unseen_path) if each for file in files_of(each)], inputs)
    matched = Matched(*relate_records(list(map(as_records, given)), ais_files))
    for table, file in zip(matched, (path, unseen_path), strict=True):
        if table is not None and file is not None:
            table.write(file)
    return matched
