"""``match_targets``: from detections to named ships, dark ships and fixed objects, as the command ``match`` gives."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.geo.frames import DataFrame, as_geodataframe, concatenated, frame_of, rows_of, without_shapes
from sartorch.io.geo.layers import OGR_DRIVERS, beside, files_of, needs_map, require_replaceable, write_frame
from sartorch.io.labels.records import by_keys, flags, targets_in
from sartorch.io.labels.verdicts import CLUTTER, verdicts_in
from sartorch.io.outputs import require_own_places
from sartorch.io.tables import column_name, texts
from sartorch.survey.coverage import MOTION, Coverage, coverage_in, dates_of, motion_from_product
from sartorch.survey.given import ais_files, as_list, as_table, is_table, optional_path, paths_among
from sartorch.survey.own_columns import as_text, as_values, earlier_title, name_for
from sartorch.survey.relating import relate

log = logging.getLogger(__name__)


class Matched(NamedTuple):
    """The result of ``match_targets``, with what the command prints."""

    rows: DataFrame
    text: DataFrame  #: the rows for a CSV
    gained: DataFrame  #: our columns under their usual names, with the ``attrs`` of the rows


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
        several dates gain ``dates_seen``, ``fixed``, ``object_id`` and ``status``. Where a column of the user's has one
        of those names, ours is ``new_NAME``. With AIS, ``attrs["unseen"]`` has a dict for each ship that reported from
        among the detections and was not found.

    Raises:
        InputError: A file cannot be read or written, or has no row with a place and a time.
    """
    return match(detections, ais, optional_path(output), encoding).rows


def match(detections: Any, ais: Any, path: Path | None, encoding: str | None) -> Matched:
    """Do the work of ``match_targets``."""
    given = as_list(detections)
    if not given:
        raise InputError("There are no detections to match. Give a file or a DataFrame.")
    with ais_files(ais) as reports:
        unseen_path = beside(path, "unseen") if reports else None
        if path is not None:
            needs_map(path)
            outputs = [file for each in (path, unseen_path) if each for file in files_of(each)]
            require_own_places(outputs, paths_among(given) + reports)
            require_replaceable(path, unseen_path)
        tables = [as_table(each, encoding) for each in given]
        targets, scenes = _located(tables, has_ais=bool(reports))
        earlier = _earlier_flags(tables)
        if len(dates_of(scenes)) < 2 and "fixed" in earlier:  # which cannot be worked out again
            targets["is_no_ship"] |= flags(earlier, "fixed")
        gained, unseen = relate(targets, scenes, reports)
    if gained.columns.empty:
        log.warning("The detections are of one date, and there is no --ais, so nothing is added.")
    # What an earlier result said must agree with what is known now.
    if "dark" in earlier and "dark" not in gained and "fixed" in gained:
        gained["dark"] = earlier["dark"].mask(flags(gained, "fixed"), False)
    if "fixed" in earlier and "fixed" not in gained and "mmsi" in gained:
        gained["fixed"] = earlier["fixed"].mask(gained["mmsi"].notna(), False)

    ignore_case = path is not None and path.suffix.lower() in OGR_DRIVERS
    titled = gained.rename(columns=lambda name: name_for(name, tables, ignore_case))
    if renamed := [title for title in titled if title not in gained]:
        log.info("The detections' own columns are kept, and ours of the same names are %s.", ", ".join(renamed))
    rows = as_geodataframe(as_values(tables).assign(**titled), targets["lon"], targets["lat"])
    if is_table(detections):
        rows.index = detections.index
    rows.attrs = gained.attrs = {"unseen": None if unseen is None else rows_of(unseen)}
    matched = Matched(rows, as_text(tables, titled), gained)
    if path is not None:
        write_frame(rows if needs_map(path) else matched.text, path)
    if unseen_path is not None:
        write_frame(unseen, unseen_path)
    return matched


def _located(tables: list[DataFrame], has_ais: bool) -> tuple[DataFrame, list[Coverage]]:
    """Return the rows of all tables with the columns that ``relate`` takes, and the scenes that they seem to be of."""
    frames: list[DataFrame] = []
    scenes: list[Coverage] = []
    start = 0
    for table in tables:
        name, keyed = table.attrs["source"], by_keys(table)
        targets = without_shapes(targets_in(table)).assign(is_no_ship=_is_no_ship(table), mmsi=_mmsi(table, has_ais))
        targets.index += start
        own = coverage_in(targets, name)
        left_out = len(targets) - sum(len(scene.rows) for scene in own)
        if left_out and not own:
            raise InputError(f"No row of {name} has both a place and a time. It needs the columns lon, lat and time.")
        if left_out:
            log.warning("%d rows of %s have no place or no time, and gain nothing.", left_out, name)
        places, motion = targets[["lon", "lat"]].to_numpy(), np.full((len(targets), len(MOTION)), np.nan)
        for scene in own if has_ais and "image" in keyed else []:
            lon, lat = places[scene.rows - start].T
            motion[scene.rows - start] = motion_from_product(scene, lon, lat, Path(name).parent)
        targets[MOTION] = motion
        frames.append(targets)
        scenes += own
        start += len(targets)
    return concatenated(frames), scenes


def _is_no_ship(table: DataFrame) -> np.ndarray:
    """Return which rows are ghosts, or by the user's own word are fixed or clutter."""
    keyed = by_keys(table)
    is_clutter = np.array(verdicts_in(keyed), object) == CLUTTER
    is_fixed = flags(keyed, "fixed") & (earlier_title(table, "fixed") != "fixed")
    return flags(keyed, "ghost") | is_clutter | is_fixed


def _mmsi(table: DataFrame, has_ais: bool) -> np.ndarray:
    """Return the MMSI that each row gives, or NaN. That of an earlier match counts unless AIS will replace it."""
    import pandas as pd

    earlier = earlier_title(table, "mmsi")
    titles = [title for title in table if column_name(str(title)) == "mmsi" and title != earlier]
    mmsi = np.full(len(table), np.nan)
    for title in [*titles, *([earlier] if earlier and not has_ais else [])]:
        given = pd.to_numeric(texts(table, title), errors="coerce").to_numpy(float)
        mmsi = np.where(given > 0, given, mmsi)
    return mmsi


def _earlier_flags(tables: list[DataFrame]) -> DataFrame:
    """Return the columns ``dark`` and ``fixed``, as far as an earlier search or match put them into the tables."""
    parts = []
    for table in tables:
        titles = {name: title for name in ("dark", "fixed") if (title := earlier_title(table, name))}
        cells = {
            name: np.where(texts(table, each) == "", np.array(None), flags(table, each))
            for name, each in titles.items()
        }
        parts.append(frame_of(cells, dict.fromkeys(cells, "boolean")).reindex(range(len(table))))
    return concatenated(parts)
