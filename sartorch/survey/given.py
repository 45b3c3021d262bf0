"""What ``match_targets`` and ``score_targets`` take: a file, a labelled folder, or a result in memory."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sartorch.data.scenes.discover import read_scenes
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.labels.box import CORNERS
from sartorch.io.labels.records import Records, read_records, records_of


def as_paths(given: PathLike | Iterable[PathLike] | None) -> list[Path]:
    """None, one or several."""
    listed = [given] if isinstance(given, str | os.PathLike) else list(given or ())
    return [Path(each).expanduser() for each in listed if each]


def as_records(given: Any) -> Records:
    """Of a file or a folder, or of anything with a ``__geo_interface__`` in WGS 84."""
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        return _of_folder(path) if path.is_dir() else read_records(path)
    if not hasattr(given, "__geo_interface__"):
        raise InputError(f"Give a file, or what find_targets returns, and not a {type(given).__name__}.")
    import shapely.geometry

    if getattr(given, "crs", None):  # a GeoDataFrame
        given = given.to_crs("EPSG:4326")
    features = given.__geo_interface__["features"]
    columns = list(features[0]["properties"]) if features else list(getattr(given, "columns", []))
    shapes = [each["geometry"] and shapely.geometry.shape(each["geometry"]) for each in features]
    return records_of(
        f"the {type(given).__name__}", columns, zip((each["properties"] for each in features), shapes, strict=True)
    )


def _of_folder(root: Path) -> Records:
    """The boxes of a data set, in any of its formats."""
    columns = ["image", *CORNERS, "label", "ignore"]
    rows: list[dict[str, Any]] = []
    for scene in read_scenes(root):
        rows.append({"image": str(scene.file)})  # which lists it, even if it is empty
        for boxes, is_ignored in ((scene.targets, False), (scene.ignored, True)):
            rows += [dict(zip(columns, [str(scene.file), *box, is_ignored], strict=True)) for box in boxes]
    return records_of(str(root), columns, ((row, None) for row in rows))
