"""The arguments of ``find_targets``, ``match_targets`` and ``score_targets``: files, or what a notebook has."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.data.scene_reader import read_scenes
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.data_files import inputs_under
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.frames import DataFrame, centres_of, frame_of, has_shapes, shapes_of, with_shapes, without_shapes
from sartorch.io.geo.layers import files_of, require_replaceable
from sartorch.io.geo.vectors import with_checked_crs
from sartorch.io.labels.records import by_keys, from_layers, read_frame
from sartorch.io.labels.shapes import CORNERS
from sartorch.io.outputs import require_own_places
from sartorch.io.source import reading
from sartorch.survey.arrays import as_numpy, is_array

_ARRAY_COLUMNS = {2: ("x", "y"), 4: CORNERS, 5: (*CORNERS, "score")}  # by the width of an array of targets


def as_list(given: Any) -> list[Any]:
    """List an argument that may be none, one or several. An image, a table or a set of shapes is one."""
    is_one = isinstance(given, str | os.PathLike | Mapping) or is_array(given) or is_table(given) or is_geometry(given)
    listed = [given] if is_one or not isinstance(given, Iterable) else given
    return [each for each in listed if each is not None and not (isinstance(each, str) and each == "")]


def is_table(given: Any) -> bool:
    """Tell whether it is a pandas ``DataFrame``, without importing pandas."""
    return hasattr(given, "columns") and hasattr(given, "iloc")


def is_geometry(given: Any) -> bool:
    """Tell whether it has shapes, as a shapely geometry, a ``GeoSeries`` and a ``GeoDataFrame`` have."""
    return hasattr(type(given), "__geo_interface__")  # asking a frame itself would convert it to GeoJSON


def as_path(given: Any) -> Path:
    """Return a path with ``~`` expanded, and refuse anything else."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"A path is expected here, or an image of two dimensions, and not a {type(given).__name__}.")
    return Path(given).expanduser()


def optional_path(given: PathLike | None) -> Path | None:
    """Return the path of an output, or None if none is given."""
    return as_path(given) if given else None


def paths_among(given: Iterable[Any]) -> list[Path]:
    """Return those that are paths, and leave out what is in memory."""
    return [as_path(each) for each in given if isinstance(each, str | os.PathLike)]


def check_outputs(inputs: Iterable[Path], *results: Path | None, others: Iterable[PathLike | None] = ()) -> None:
    """Refuse, before any work, an output that would replace an input or another output.

    The ``results`` are tables or layers, which are refused too if a person has edited them.
    """
    files = [file for path in results if path for file in files_of(path)]
    require_own_places([*files, *(Path(each) for each in others if each is not None)], inputs)
    require_replaceable(*results)


def files_among(*given: Any) -> Iterator[Path]:
    """Yield all the files that are read for these arguments, such as a folder's images and an image's labels."""
    return inputs_under(paths_among(given))


def as_layer(given: Any, name: str) -> DataFrame:
    """Return shapes as a ``GeoDataFrame`` with a CRS. A shapely geometry is taken to be in degrees."""
    import geopandas

    if isinstance(given, geopandas.GeoDataFrame):
        layer = given
    elif isinstance(given, geopandas.GeoSeries):
        layer = geopandas.GeoDataFrame(geometry=given)
    elif "features" in (content := given.__geo_interface__):
        layer = geopandas.GeoDataFrame.from_features(content, WGS84)
    else:
        import shapely.geometry

        layer = with_shapes(frame_of({}), shapely.get_parts(shapely.geometry.shape(content)))
    with reading(Path(name)):
        if not has_shapes(layer):
            raise InputError("it has no geometry column. Set one with set_geometry.")
        return with_checked_crs(layer, Path(name))


def as_table(given: Any, encoding: str | None = None) -> DataFrame:
    """Return targets as ``read_frame`` does: from a file, a labelled folder, a frame, shapes, or an array in pixels."""
    if isinstance(given, str | os.PathLike):
        path = as_path(given)
        return _boxes_in(path, encoding) if path.is_dir() else read_frame(path, encoding)
    name = f"the {type(given).__name__}"
    if is_table(given) and not has_shapes(given):
        return from_layers([given], name)
    if is_geometry(given):
        return from_layers([as_layer(given, name)], name)
    if not is_array(given) or given.ndim != 2 or given.shape[1] not in _ARRAY_COLUMNS:
        raise InputError(
            f"Cannot take {name} for targets. Give a file, a DataFrame, shapes, or an array whose columns are x, y or "
            "xmin, ymin, xmax, ymax and perhaps a score."
        )
    columns = dict(zip(_ARRAY_COLUMNS[given.shape[1]], as_numpy(given).T.tolist(), strict=True))
    return from_layers([frame_of(columns)], name)


def _boxes_in(root: Path, encoding: str | None) -> DataFrame:
    """Return the boxes of a labelled folder, in any of the formats of labels."""
    rows: list[tuple[Any, ...]] = []
    for scene in read_scenes(root, encoding=encoding):
        rows.append((str(scene.file), *[None] * 6))  # which lists it, even if it is empty
        for labels, is_ignored in ((scene.targets, False), (scene.ignored, True)):
            boxes = zip(labels.boxes.tolist(), labels.names, strict=True)
            rows += [(str(scene.file), *box, label, is_ignored) for box, label in boxes]
    columns = dict(zip(["image", *CORNERS, "label", "ignore"], np.array(rows, object).T, strict=True))
    return from_layers([frame_of(columns)], str(root))


@contextmanager
def ais_files(given: Any) -> Iterator[list[Path]]:
    """Yield the checked files of AIS reports, so that a fault shows now and not after a long search.

    A ``DataFrame`` is written to a temporary CSV, and so takes the same column names and checks as a file.
    """
    sources = as_list(given)
    if not sources:
        yield []
        return
    from sartorch.io.ais.files import ais_files as files_in  # which imports Arrow

    with ExitStack() as stack:
        for number, source in enumerate(sources):
            if is_table(source):
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="sartorch-"))
                sources[number] = Path(folder, f"DataFrame {number}.csv")
                _with_places(source).to_csv(sources[number], index=any(source.index.names))
        yield files_in([as_path(each) for each in sources])


def _with_places(reports: DataFrame) -> DataFrame:
    """Replace a layer's points by the columns ``lon`` and ``lat``, unless it has those."""
    if not has_shapes(reports) or {"lon", "lat"} <= set(by_keys(reports)):
        return without_shapes(reports)
    lon, lat = centres_of(shapes_of(as_layer(reports, "`ais`").to_crs(WGS84))).T
    return without_shapes(reports).assign(lon=lon, lat=lat)
