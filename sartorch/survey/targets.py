"""The result of a search, and the files that it is written to."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from sartorch.errors import InputError
from sartorch.io.atomic import PathLike, require_writable, write_files
from sartorch.io.geo.features import Feature, collection, feature
from sartorch.io.geo.layers import GEOJSON_ENDINGS, OGR_DRIVERS, require_closed, write_features
from sartorch.io.text.tables import format_table
from sartorch.survey.findings import Finding, SceneFindings

_COLUMNS: dict[str, type] = {
    "image": str,
    **dict.fromkeys(["x", "y", "xmin", "ymin", "xmax", "ymax", "score"], float),
    "label": str,
    **dict.fromkeys(["lon", "lat", "length", "width", "heading", "length_m", "width_m", "bearing"], float),
    "ghost": bool,
    "bands": str,
    "time": str,
    "label_score": float,
}
_OPTIONAL = {"lon", "lat", "length_m", "width_m", "bearing", "ghost", "bands", "time", "label_score"}
_MAP_ENDINGS = (*GEOJSON_ENDINGS, *OGR_DRIVERS)


class Targets(Sequence[Finding]):
    """What ``find_targets`` found: a sequence of ``Finding``, scene after scene and by falling score.

    It has a ``__geo_interface__``, so ``geopandas.GeoDataFrame.from_features`` takes it.

    Attributes:
        scenes: The names of the scenes that were searched.
        failed: The reason for each scene that could not be, by its name.
        columns: Those of a table of it. One that no scene has a value for is left out.
    """

    def __init__(self, scenes: Sequence[SceneFindings], failed: dict[str, str] | None = None) -> None:
        self._findings = [finding for scene in scenes for finding in scene.findings]
        self._unlocated = [scene.name for scene in scenes if "lon" not in scene.known]
        self.scenes = [scene.name for scene in scenes]
        self.failed = failed or {}
        known = {name for scene in scenes for name in scene.known}
        self.columns = [name for name in _COLUMNS if name in known or name not in _OPTIONAL]

    def __len__(self) -> int:
        return len(self._findings)

    def __getitem__(self, index: Any) -> Any:
        return self._findings[index]

    def __iter__(self) -> Iterator[Finding]:
        return iter(self._findings)

    def __repr__(self) -> str:
        return f"<{len(self)} targets in {len(self.scenes)} scenes>"

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        return collection(self._features())

    def write(self, path: PathLike) -> None:
        """Write it in the format of the ending: ``.csv``, ``.geojson``, ``.gpkg``, ``.shp`` or ``.kml``.

        A GeoPackage that exists keeps its other layers.
        """
        path = Path(path)
        if not needs_map(path):
            write_files({path: as_csv(self)})
        elif self._unlocated:
            raise unlocated(self._unlocated[0])
        else:
            write_features(path, self._features(), {name: _COLUMNS[name] for name in self.columns})

    def _features(self) -> list[Feature]:
        """Each box as a polygon, with the table's columns as its properties."""
        return [feature(each.outline, {name: getattr(each, name) for name in self.columns}) for each in self]


def as_csv(targets: Targets) -> bytes:
    """A cell is empty where its scene does not tell."""
    return format_table(targets.columns, ([getattr(each, name) for name in targets.columns] for each in targets))


def needs_map(output: Path) -> bool:
    """Whether the format of this output needs a georeference. One that cannot be written is refused."""
    require_writable(output)
    require_closed(output)
    ending = output.suffix.lower()
    if ending not in (".csv", ".txt", "", *_MAP_ENDINGS):
        raise InputError(f"Cannot write {output}: its ending is unknown. Use .csv, .geojson, .gpkg, .shp or .kml.")
    return ending in _MAP_ENDINGS


def unlocated(scene: str) -> InputError:
    """The fault of a scene that is to go on a map."""
    return InputError(f"{scene} has no georeference, which GeoJSON and the other map formats need. Write a .csv.")
