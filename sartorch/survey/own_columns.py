"""The user's own columns in the result of ``match``: kept as they were given, with ours under names that are free."""

from collections.abc import Sequence
from contextlib import suppress

from sartorch.io.geo.frames import DataFrame, concatenated, frame_of, without_shapes
from sartorch.io.labels.records import typed
from sartorch.io.tables import Verbatim

_NEW = "new_"
_COMPANY = {
    ("mmsi", "ais_distance_m", "dark"): ["ais_distance_m"],
    ("dates_seen", "fixed"): ["dates_seen"],
    ("object_id", "status"): ["dates_seen", "object_id", "status"],
}
_DTYPES = {bool: "boolean", int: "Int64", float: "float64"}


def name_for(name: str, tables: Sequence[DataFrame], ignore_case: bool = False) -> str:
    """Return the title for one of our columns. It replaces that of an earlier result, and never one of the user's."""

    def is_users(table: DataFrame, title: str) -> bool:
        if title in table:
            return title != earlier_title(table, name)
        return ignore_case and title in (str(each).casefold() for each in table.columns)

    title = name
    while any(is_users(table, title) for table in tables):
        title = _NEW + title
    return title


def earlier_title(table: DataFrame, name: str) -> str | None:
    """Return the title under which an earlier search or match put one of our columns into a table, if it did.

    Such a column is known by the company it keeps, since ``mmsi`` or ``status`` alone may be anybody's.
    """
    company = next((others for names, others in _COMPANY.items() if name in names), ["ais_age_s"])
    if not all(each in table for each in company):
        return None
    return next((title for title in (_NEW + name, name) if title in table), None)


def as_values(tables: Sequence[DataFrame]) -> DataFrame:
    """Join the tables as they were given. A column that mixes integers and decimals stays one of Python numbers."""
    rows = concatenated([typed(table) if _is_csv(table) else table for table in tables])
    for name, column in rows.loc[:, rows.dtypes == "object"].items():
        kinds = set(map(type, column.dropna()))
        if len(kinds) == 1 and (dtype := _DTYPES.get(kinds.pop())):
            with suppress(OverflowError):  # GeoJSON's integers have no limit
                rows[name] = column.astype(dtype)
    return rows


def as_text(tables: Sequence[DataFrame], gained: DataFrame) -> DataFrame:
    """Join the tables and add our columns, for a CSV in which each cell and title of a CSV stays as it was."""
    import pandas as pd

    parts = []
    titles: dict[str, str] = {}
    for table in tables:
        if _is_csv(table):
            titles |= {name: Verbatim(title) for name, title in table.attrs["titles"].items()}
            table = frame_of({name: [*map(Verbatim, cells)] for name, cells in table.items()})
        parts.append(without_shapes(table).astype(object))
    rows = concatenated(parts).assign(**gained)
    return rows.set_axis(pd.Index([titles.get(name, name) for name in rows], object), axis="columns")


def _is_csv(table: DataFrame) -> bool:
    return "header" in table.attrs
