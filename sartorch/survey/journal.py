"""Keep the finished scenes of a search on disk, so that the same search takes up only those that are new."""

import json
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from sartorch import __version__
from sartorch.data.provenance import digest
from sartorch.errors import InputError
from sartorch.io.atomic import cache_folder, write_file
from sartorch.io.files import parts_of
from sartorch.io.geo.earth import Area
from sartorch.io.geo.frames import DataFrame
from sartorch.io.receipts import is_stored
from sartorch.survey.scene_files import SceneFiles
from sartorch.survey.targets import Columns, joined

log = logging.getLogger(__name__)

_NAME_DIGITS = 24


@dataclass
class SceneResult:
    """What the search of one scene gave, with all that is needed of the scene once it is closed."""

    name: str
    columns: Columns  #: of its targets
    time: str | None = None
    area: Area | None = None  #: what was searched, if the scene is on the map
    notes: list[str] = field(default_factory=list)  #: choices made in reading it
    extras: dict[str, Any] = field(default_factory=dict)  #: JSON values for the report
    is_skipped: bool = False  #: it lies outside the area of interest
    unsearched: list[list[int]] = field(default_factory=list)  #: the boxes that the area or a mask left out

    @cached_property
    def targets(self) -> DataFrame:
        """The ``columns`` as a frame."""
        return joined([self.columns])


class Journal:
    """A file in ``folder`` for each of a search's scenes, named by a hash of all that its result depends on.

    Args:
        folder: Without one, nothing is kept.
        scenes: Those of the search. Their files are hashed as they are now.
        settings: Those of the search.
        pictures: The files into which the search draws its scenes.
        outlasts: Whether it is kept when the search has finished, for scenes that are added later.
    """

    def __init__(
        self,
        folder: Path | None,
        scenes: Sequence[SceneFiles],
        settings: Any,
        pictures: Mapping[SceneFiles, Path],
        outlasts: bool,
    ) -> None:
        self.folder, self._pictures, self._outlasts = folder, pictures, outlasts
        self._entries: dict[SceneFiles, Path] = {}
        if folder is not None:
            for scene in scenes:
                inputs = [__version__, settings, list(map(state_of, scene.files)), scene.date, pictures.get(scene)]
                self._entries[scene] = folder / f"{digest(inputs, _NAME_DIGITS)}.scene"

    def recall(self, scene: SceneFiles) -> SceneResult | None:
        """Return a scene's kept result, or None if it is missing or damaged, or its picture must be drawn again."""
        if scene not in self._pictures or self._pictures[scene].exists():
            with suppress(OSError, ValueError, TypeError, KeyError):
                return _from_json(json.loads(self._entries[scene].read_bytes()))
        return None

    def keep(self, scene: SceneFiles, result: SceneResult) -> None:
        """Write a scene's result. The search goes on if this fails."""
        try:
            if scene in self._entries:
                write_file(self._entries[scene], json.dumps(_to_json(result)).encode())
        except InputError:
            log.warning("Cannot keep finished scenes in %s. If this search is stopped, it starts again.", self.folder)

    def clear(self) -> None:
        """Delete the entries once the outputs are written, but for those of this search if the journal outlasts."""
        if self.folder is None:
            return
        with suppress(OSError):
            wanted = set(self._entries.values() if self._outlasts else ())
            for entry in set(self.folder.glob("*" + "[0-9a-f]" * _NAME_DIGITS + ".scene*")) - wanted:
                entry.unlink(missing_ok=True)
            self.folder.rmdir()


def _to_json(scene: SceneResult) -> dict[str, Any]:
    values = {each.name: getattr(scene, each.name) for each in fields(scene)}
    values["columns"] = {name: np.asarray(cells, object).tolist() for name, cells in scene.columns.items()}
    if scene.area is not None:
        values["area"] = [scene.area.lon, scene.area.lat, scene.area.shape.wkb_hex]
        values["columns"]["geometry"] = [shape.wkb_hex for shape in scene.columns["geometry"]]
    return values


def _from_json(values: dict[str, Any]) -> SceneResult:
    if values["area"] is not None:
        import shapely

        lon, lat, shape = values["area"]
        values["area"] = Area(lon, lat, shapely.from_wkb(shape))
        values["columns"]["geometry"] = shapely.from_wkb(np.array(values["columns"]["geometry"], object))
    return SceneResult(**values)


def journal_folder(output: Path | None, search: Any) -> Path:
    """Return a hidden folder beside the output or, if that is no ordinary file, one in the user's cache."""
    if output is not None and is_stored(output):
        return output.with_name(f".{output.name[:100]}.scenes")
    return cache_folder() / f"search-{digest(search, _NAME_DIGITS)}"


def state_of(path: Path) -> list[Any]:
    """Return a value that changes when a file does, or any file that it is read from."""
    states = [file.stat() for file in sorted(parts_of(path)) if file.is_file()]
    return [str(path), str(path.absolute()), [(state.st_size, state.st_mtime_ns) for state in states]]
