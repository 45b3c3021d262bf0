"""The result of a search, and the files that it is written to."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.geo.features import feature
from sartorch.io.geo.table import Table, needs_map, table_csv
from sartorch.survey.ais.dark import AIS_COLUMNS
from sartorch.survey.findings import Finding, SceneFindings
from sartorch.survey.fixed import FIXED_COLUMNS

_COLUMNS: dict[str, type] = {
    "image": str,
    **dict.fromkeys(["x", "y", "xmin", "ymin", "xmax", "ymax", "score"], float),
    "label": str,
    **dict.fromkeys(["lon", "lat", "length", "width", "heading", "length_m", "width_m", "bearing"], float),
    "ghost": bool,
    "bands": str,
    "time": str,
    "label_score": float,
    "id": str,
    **dict.fromkeys(["contrast_db", "incidence"], float),
    **AIS_COLUMNS,
    **FIXED_COLUMNS,
}
_ALWAYS = {"image", "x", "y", "xmin", "ymin", "xmax", "ymax", "score", "label", "length", "width", "heading"}


class Targets(Sequence[Finding]):
    """What ``find_targets`` found: a sequence of ``Finding``, scene after scene and by falling score.

    It has a ``__geo_interface__``, so ``geopandas.GeoDataFrame.from_features`` takes it.

    Attributes:
        scenes: The names of the scenes that were searched.
        failed: The reason for each scene that could not be, by its name.
        columns: Those of a table of it. One that no scene has a value for is left out.
        skipped: The names of the scenes that lie outside the area of interest.
        unseen: The ships that reported by AIS from where was searched, and were not found. None without AIS.
    """

    def __init__(self, scenes: Sequence[SceneFindings], failed: dict[str, str] | None = None) -> None:
        self.skipped = [scene.name for scene in scenes if scene.is_skipped]
        self.unseen: Table | None = None
        scenes = [scene for scene in scenes if not scene.is_skipped]
        self._findings = [finding for scene in scenes for finding in scene.findings]
        self._unlocated = [scene.name for scene in scenes if "lon" not in scene.known]
        self.scenes = [scene.name for scene in scenes]
        self.failed = failed or {}
        known = {name for scene in scenes for name in scene.known}
        self.columns = [name for name in _COLUMNS if name in known or name in _ALWAYS]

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
        return as_table(self).__geo_interface__

    def write(self, path: PathLike) -> None:
        """Write it in the format of the ending: ``.csv``, ``.geojson``, ``.gpkg``, ``.shp`` or ``.kml``.

        A GeoPackage that exists keeps its other layers.
        """
        if needs_map(Path(path)) and self._unlocated:
            raise unlocated(self._unlocated[0])
        as_table(self).write(path)


def as_table(targets: Targets) -> Table:
    """Each box as a polygon, with a cell that is empty where its scene does not tell."""
    rows = [feature(each.outline, {name: getattr(each, name) for name in targets.columns}) for each in targets]
    return Table({name: _COLUMNS[name] for name in targets.columns}, rows)


def as_csv(targets: Targets) -> bytes:
    """The same without the polygons."""
    return table_csv(as_table(targets))


def unlocated(scene: str) -> InputError:
    """The fault of a scene that is to go on a map."""
    return InputError(f"{scene} has no georeference, which GeoJSON and the other map formats need. Write a .csv.")
