"""``match_targets``: from detections to named ships, dark ships and fixed objects, as the command ``match`` gives."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.geo.frames import DataFrame, as_geodataframe, concatenated, frame_of, rows_of, without_shapes
from sartorch.io.geo.georeference import to_pixels
from sartorch.io.geo.layers import OGR_DRIVERS, beside, needs_map, write_frame
from sartorch.io.labels.records import by_keys, flags, targets_in, typed
from sartorch.io.labels.verdicts import CLUTTER, COLUMN
from sartorch.io.scene import Scene
from sartorch.io.tables import Verbatim, texts
from sartorch.io.text import column_name
from sartorch.io.times import parse_time
from sartorch.survey.coverage import MOTION, Coverage, coverage_in, dates_of, rows_in
from sartorch.survey.given import ais_files, as_list, as_table, check_outputs, is_table, optional_path, paths_among
from sartorch.survey.relating import relate

log = logging.getLogger(__name__)

#: An earlier result's column is known by the others that come with it, since ``mmsi`` alone may be anybody's.
_COMPANIONS = {
    **dict.fromkeys(["mmsi", "ais_distance_m", "dark"], ("ais_distance_m",)),
    **dict.fromkeys(["ais_age_s", "ship_name", "ship_type", "imo"], ("ais_age_s",)),
    **dict.fromkeys(["dates_seen", "fixed"], ("dates_seen",)),
    **dict.fromkeys(["object_id", "status"], ("dates_seen", "object_id", "status")),
}
_NEW = "new_"  # before the name of a column of ours, if the user has one of that name
_DTYPES = {bool: "boolean", int: "Int64", float: "float64"}


class Matched(NamedTuple):
    """The result of ``match_targets``, with what the command prints."""

    rows: DataFrame
    gained: DataFrame  #: our columns under their usual names, with the ``attrs`` of the rows
    tables: list[DataFrame]  #: as they were read
    titled: DataFrame  #: our columns under the names that they have in the rows

    @property
    def text(self) -> DataFrame:
        """The rows for a CSV, in which each cell and title that came from a CSV stays as it was."""
        import pandas as pd

        parts = []
        titles: dict[str, str] = {}
        for table in self.tables:
            if "header" in table.attrs:
                titles |= {name: Verbatim(title) for name, title in table.attrs["titles"].items()}
                table = frame_of({name: [*map(Verbatim, cells)] for name, cells in table.items()})
            parts.append(without_shapes(table).astype(object))
        rows = concatenated(parts).assign(**self.titled)
        return rows.set_axis(pd.Index([titles.get(name, name) for name in rows], object), axis="columns")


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
        is_map = path is not None and needs_map(path)
        check_outputs(paths_among(given) + reports, path, unseen_path)
        tables = [as_table(each, encoding) for each in given]
        targets, scenes = _located(tables, has_ais=bool(reports))
        if len(dates_of(scenes)) < 2:  # what an earlier result found to be fixed cannot be worked out again
            targets["is_no_ship"] |= flags(targets, "was_fixed")
        gained, unseen = relate(targets, scenes, reports)
    if gained.columns.empty:
        log.warning("The detections are of one date, and there is no --ais, so nothing is added.")
    # What an earlier result said must agree with what is known now.
    if "was_dark" in targets and "dark" not in gained and "fixed" in gained:
        gained["dark"] = targets["was_dark"].mask(flags(gained, "fixed"), False)
    if "was_fixed" in targets and "fixed" not in gained and "mmsi" in gained:
        gained["fixed"] = targets["was_fixed"].mask(gained["mmsi"].notna(), False)

    ignore_case = path is not None and path.suffix.lower() in OGR_DRIVERS
    titled = gained.rename(columns=lambda name: _title_for(name, tables, ignore_case))
    if renamed := [title for title in titled if title not in gained]:
        log.info("The detections' own columns are kept, and ours of the same names are %s.", ", ".join(renamed))
    rows = as_geodataframe(_as_values(tables).assign(**titled), targets["lon"], targets["lat"])
    if is_table(detections):
        rows.index = detections.index
    rows.attrs = gained.attrs = {"unseen": None if unseen is None else rows_of(unseen)}
    matched = Matched(rows, gained, tables, titled)
    if path is not None:
        write_frame(rows if is_map else matched.text, path)
    if unseen_path is not None:
        write_frame(unseen, unseen_path)
    return matched


def _located(tables: list[DataFrame], has_ais: bool) -> tuple[DataFrame, list[Coverage]]:
    """Return the rows of all tables with the columns that ``relate`` takes, and the scenes that they seem to be of."""
    frames: list[DataFrame] = []
    scenes: list[Coverage] = []
    for table in tables:
        name, targets = table.attrs["source"], _targets(table, has_ais)
        targets.index += sum(map(len, frames))
        own = coverage_in(targets, name)
        left_out = len(targets) - len(rows_in(own))
        if left_out and not own:
            raise InputError(f"No row of {name} has both a place and a time. It needs the columns lon, lat and time.")
        if left_out:
            log.warning("%d rows of %s have no place or no time, and gain nothing.", left_out, name)
        targets[MOTION] = np.nan
        for scene in own if has_ais and "image" in by_keys(table) else []:
            lon, lat = targets.loc[scene.rows, ["lon", "lat"]].to_numpy().T
            targets.loc[scene.rows, MOTION] = _motion(scene, lon, lat, Path(name).parent)
        frames.append(targets)
        scenes += own
    return concatenated(frames), scenes


def _targets(table: DataFrame, has_ais: bool) -> DataFrame:
    """Return the columns of ``targets_in``, with what else a table says of its rows.

    ``is_no_ship`` marks ghosts, and what the user calls fixed or clutter. ``mmsi`` is NaN where none is given, and that
    of an earlier match counts unless AIS will replace it. An earlier result also gives ``was_dark`` and ``was_fixed``.
    """
    import pandas as pd

    targets, keyed = without_shapes(targets_in(table)), by_keys(table)
    is_fixed = flags(keyed, "fixed") & (_earlier_title(table, "fixed") != "fixed")
    targets["is_no_ship"] = flags(keyed, "ghost") | (targets[COLUMN] == CLUTTER) | is_fixed
    earlier = _earlier_title(table, "mmsi")
    titles = [title for title in table if column_name(str(title)) == "mmsi" and title != earlier]
    targets["mmsi"] = np.nan
    for title in [*titles, *([earlier] if earlier and not has_ais else [])]:
        given = pd.to_numeric(texts(table, title), errors="coerce").to_numpy(float)
        targets["mmsi"] = np.where(given > 0, given, targets["mmsi"])
    for name in ("dark", "fixed"):
        if title := _earlier_title(table, name):
            targets[f"was_{name}"] = pd.arrays.BooleanArray(flags(table, title), np.array(texts(table, title) == ""))
    return targets


def _motion(scene: Coverage, lon: np.ndarray, lat: np.ndarray, folder: Path) -> np.ndarray | float:
    """Return ``MOTION`` at these places from the product that a table in ``folder`` names, or NaN if it is gone."""
    with suppress(InputError, OSError, ValueError):
        for file in filter(Path.exists, (Path(scene.name), folder / scene.name)):
            with Scene([file], scale=None, sea_level=True) as product:
                if product.geometry and product.locate and product.time and parse_time(product.time) == scene.time:
                    return product.geometry(*to_pixels(product.locate, product.shape, lon, lat)).motion()
    return np.nan


def _title_for(name: str, tables: list[DataFrame], ignore_case: bool) -> str:
    """Return the title for one of our columns. It replaces that of an earlier result, and never one of the user's."""

    def is_users(table: DataFrame, title: str) -> bool:
        if title in table:
            return title != _earlier_title(table, name)
        return ignore_case and title in (str(each).casefold() for each in table.columns)

    title = name
    while any(is_users(table, title) for table in tables):
        title = _NEW + title
    return title


def _earlier_title(table: DataFrame, name: str) -> str | None:
    """Return the title under which an earlier search or match put one of our columns into a table, if it did."""
    is_result = all(each in table for each in _COMPANIONS[name])
    return next((title for title in (_NEW + name, name) if is_result and title in table), None)


def _as_values(tables: list[DataFrame]) -> DataFrame:
    """Join the tables as they were given. A column that mixes integers and decimals stays one of Python numbers."""
    rows = concatenated([typed(table) if "header" in table.attrs else table for table in tables])
    for name, column in rows.loc[:, rows.dtypes == "object"].items():
        kinds = set(map(type, column.dropna()))
        if len(kinds) == 1 and (dtype := _DTYPES.get(kinds.pop())):
            with suppress(OverflowError):  # GeoJSON's integers have no limit
                rows[name] = column.astype(dtype)
    return rows
