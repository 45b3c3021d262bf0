"""Rows that may lie on the map, and the files that they are written to."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from sartorch.errors import InputError
from sartorch.io.atomic import PathLike, require_writable, write_file
from sartorch.io.geo.features import Feature, collection
from sartorch.io.geo.layers import GEOJSON_ENDINGS, OGR_DRIVERS, require_closed, write_features
from sartorch.io.text.tables import format_table

_MAP_ENDINGS = (*GEOJSON_ENDINGS, *OGR_DRIVERS)


class Table(Sequence[dict[str, Any]]):
    """A sequence of rows, each a dict with None for an empty cell.

    It has a ``__geo_interface__``, so ``geopandas.GeoDataFrame.from_features`` takes it.

    Attributes:
        columns: Their names, in order.
    """

    def __init__(self, types: Mapping[str, type], features: Sequence[Feature]) -> None:
        self._types = dict(types)
        self._features = list(features)
        self.columns = list(types)

    def __len__(self) -> int:
        return len(self._features)

    def __getitem__(self, index: Any) -> Any:
        return list(self)[index] if isinstance(index, slice) else self._features[index]["properties"]

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (each["properties"] for each in self._features)

    def __repr__(self) -> str:
        return f"<{len(self)} rows of {', '.join(self.columns)}>"

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        return collection(self._features)

    def write(self, path: PathLike) -> None:
        """Write it in the format of the ending: ``.csv``, ``.geojson``, ``.gpkg``, ``.shp`` or ``.kml``.

        A GeoPackage that exists keeps its other layers.
        """
        path = Path(path)
        if not needs_map(path):
            write_file(path, table_csv(self))
        elif any(each["geometry"] is None for each in self._features):
            raise InputError(f"Cannot write {path}: some rows have no place on the map. Write a .csv.")
        else:
            write_features(path, self._features, self._types)


def table_csv(table: Table) -> bytes:
    """Without the shapes."""
    return format_table(table.columns, ([row.get(name) for name in table.columns] for row in table))


def needs_map(output: Path) -> bool:
    """Whether the format of this output needs a georeference. One that cannot be written is refused."""
    require_writable(output)
    require_closed(output)
    ending = output.suffix.lower()
    if ending not in (".csv", ".txt", "", *_MAP_ENDINGS):
        raise InputError(f"Cannot write {output}: its ending is unknown. Use .csv, .geojson, .gpkg, .shp or .kml.")
    return ending in _MAP_ENDINGS


def beside(output: Path | None, word: str, ending: str | None = None) -> Path | None:
    """``ships_unseen.csv`` beside ``ships.csv``. There is none beside a pipe or a device."""
    if output is None or (output.exists() and not output.is_file()) or output.parts[:2] == ("/", "dev"):
        return None
    return output.with_name(f"{output.stem}_{word}{ending or output.suffix}")
