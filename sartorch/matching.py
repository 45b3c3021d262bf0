"""``match_targets``: from detections to named ships, dark ships and fixed objects, as the command ``match`` gives."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.geo.frames import DataFrame, as_geodataframe, concatenated, rows_of, without_shapes
from sartorch.io.geo.layers import beside, files_of, needs_map, write_frame
from sartorch.io.labels.records import by_keys, flags, targets_in, typed
from sartorch.io.outputs import require_own_places
from sartorch.io.tables import texts
from sartorch.survey.coverage import MOTION, Coverage, coverage_in, motion_from_product
from sartorch.survey.given import ais_files, as_list, as_table, is_table, optional_path, paths_among
from sartorch.survey.relating import relate

log = logging.getLogger(__name__)

_DTYPES = {bool: "boolean", int: "Int64", float: "float64"}


def match_targets(
    detections: Any, ais: Any = None, *, output: PathLike | None = None, encoding: str | None = None
) -> DataFrame:
    """Match detections to AIS tracks, one to one, and mark what stays put from date to date.

    Args:
        detections: A table or a layer with a place and a ``time`` for each: a file, a ``DataFrame`` or a
            ``GeoDataFrame``. Or a list of such.
        ais: Files of AIS reports, folders of them, or a ``DataFrame``. Each row then gains ``mmsi``,
            ``ais_distance_m``, ``dark``, ``ais_age_s``, ``ship_name``, ``ship_type`` and ``imo``.
        output: Write the rows here, and the ships that were not found beside them, as ``NAME_unseen``.
        encoding: That of the detections' tables, such as ``gbk``. Without it they must be Unicode.

    Returns:
        A ``GeoDataFrame`` in WGS 84 with every row and column that was given, and the index of a single frame. Rows of
        several dates gain ``dates_seen`` and ``fixed``. With AIS, ``attrs["unseen"]`` has a dict for each ship that
        reported from among the detections and was not found.

    Raises:
        InputError: A file cannot be read or written, or has no row with a place and a time.
    """
    given = as_list(detections)
    if not given:
        raise InputError("There are no detections to match. Give a file or a DataFrame.")
    path = optional_path(output)
    with ais_files(ais) as reports:
        unseen_path = beside(path, "unseen") if reports else None
        if path is not None:
            needs_map(path)
            outputs = [file for each in (path, unseen_path) if each for file in files_of(each)]
            require_own_places(outputs, paths_among(given) + reports)
        tables = [as_table(each, encoding) for each in given]
        targets, scenes = _located(tables, with_motion=bool(reports))
        gained, unseen = relate(targets, scenes, reports)
    if gained.columns.empty:
        log.warning("The detections are of one date, and there is no --ais, so nothing is added.")
    matched = as_geodataframe(_own_columns(tables).assign(**gained), targets["lon"], targets["lat"])
    if is_table(detections):
        matched.index = detections.index
    matched.attrs = {"unseen": None if unseen is None else rows_of(unseen)}
    if path is not None:
        write_frame(matched, path)
    if unseen_path is not None:
        write_frame(unseen, unseen_path)
    return matched


def _located(tables: list[DataFrame], with_motion: bool) -> tuple[DataFrame, list[Coverage]]:
    """Return the rows of all tables with the columns that ``relate`` takes, and the scenes that they seem to be of."""
    frames: list[DataFrame] = []
    scenes: list[Coverage] = []
    for table in tables:
        name, keyed = table.attrs["source"], by_keys(table)
        targets = without_shapes(targets_in(table)).assign(is_no_ship=flags(keyed, "ghost", "fixed"))
        targets[MOTION] = np.nan
        targets["mmsi"] = [
            float(cell) if cell.replace(".", "", 1).isdecimal() else np.nan for cell in texts(keyed, "mmsi")
        ]
        targets.index += sum(len(frame) for frame in frames)
        own = coverage_in(targets, name)
        left_out = len(targets) - sum(len(scene.rows) for scene in own)
        if left_out and not own:
            raise InputError(f"No row of {name} has both a place and a time. It needs the columns lon, lat and time.")
        if left_out:
            log.warning("%d rows of %s have no place or no time, and gain nothing.", left_out, name)
        for scene in own if with_motion and "image" in keyed else []:
            lon, lat = targets.loc[scene.rows, ["lon", "lat"]].to_numpy().T
            targets.loc[scene.rows, MOTION] = motion_from_product(scene, lon, lat, Path(name).parent)
        frames.append(targets)
        scenes += own
    return concatenated(frames), scenes


def _own_columns(tables: list[DataFrame]) -> DataFrame:
    """Join the tables as they were given. A column that mixes integers and decimals stays one of Python numbers."""
    rows = concatenated([typed(table) if table.index.name == "line" else table for table in tables])
    for name, column in rows.select_dtypes(object).items():
        kinds = set(map(type, column.dropna()))
        if len(kinds) == 1 and (dtype := _DTYPES.get(kinds.pop())):
            with suppress(OverflowError):  # GeoJSON's integers have no limit
                rows[name] = column.astype(dtype)
    return rows
