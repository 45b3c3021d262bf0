"""Writing features to a file, whole or not at all: GeoJSON, a layer of a GeoPackage, a shapefile or KML."""

import io
import json
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.atomic import write_file, write_files
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.features import Feature, collection

GEOJSON_ENDINGS = (".geojson", ".json")
OGR_DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".kml": "KML"}
SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
GEOPACKAGE_SIGNATURE = b"SQLite format 3"
_SHAPEFILE_NAME = 10  # characters at most in a column's name
_FULL_NAMES = {name[:_SHAPEFILE_NAME]: name for name in ("label_score", "contrast_db", "ais_distance_m")}
_LAYER_NAME = re.compile(r"(?!gpkg|sqlite)[^\W\d]\w*", re.IGNORECASE)


def files_of(path: Path) -> list[Path]:
    """``path``, and what its format puts beside it."""
    in_same_case = str.upper if path.suffix.isupper() else str.lower
    parts = SHAPEFILE_PARTS if path.suffix.lower() == ".shp" else ()
    return [path, *(path.with_suffix(in_same_case(ending)) for ending in parts)]


def full_column_name(name: str) -> str:
    """What one of our columns was called before a shapefile cut it short."""
    return _FULL_NAMES.get(name, name)


def require_closed(path: Path) -> None:
    """Refuse a GeoPackage whose latest changes lie in a journal beside it. They would be lost."""
    real = path.resolve()
    if path.suffix.lower() == ".gpkg" and any(Path(f"{real}-{each}").exists() for each in ("wal", "journal")):
        raise InputError(f"Cannot write {path}: another program has it open. Close it there, or choose another name.")


def write_features(path: Path, features: Sequence[Feature], columns: Mapping[str, type]) -> None:
    """In the format of its ending. A GeoPackage that exists keeps its other layers."""
    ending = path.suffix.lower()
    layer = path.stem if _LAYER_NAME.fullmatch(path.stem) and ending != ".shp" else "found"
    if ending in GEOJSON_ENDINGS:
        write_file(path, (json.dumps(collection(features)) + "\n").encode())
    elif ending == ".kml":
        _write_with_ogr(buffer := io.BytesIO(), ending, layer, features, columns)
        write_file(path, buffer.getvalue())
    else:
        _write_through_a_draft(path, layer, features, columns)


def _write_through_a_draft(path: Path, layer: str, features: Sequence[Feature], columns: Mapping[str, type]) -> None:
    """OGR does not report every failed write, so the draft is read back."""
    ending = path.suffix.lower()
    require_closed(path)
    try:
        with tempfile.TemporaryDirectory(prefix="sartorch-") as folder:
            draft = Path(folder) / f"{layer if ending == '.shp' else 'draft'}{ending}"
            if ending == ".gpkg" and _is_database(path):
                shutil.copyfile(path, draft)
                layer = _own_layer(draft, layer, columns)
            _write_with_ogr(str(draft), ending, layer, features, columns)
            _require_whole(draft, layer, len(features))
            write_files(dict(zip(files_of(path), files_of(draft), strict=True)))
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"Cannot write {path}: {error}. Set TMPDIR to a folder with room, or write a .csv; what was there is "
            "unchanged."
        ) from error


def _is_database(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(GEOPACKAGE_SIGNATURE)) == GEOPACKAGE_SIGNATURE


def _own_layer(path: Path, wanted: str, columns: Mapping[str, type]) -> str:
    """The name, or a longer one if a table of that name is not an earlier result."""
    import sqlite3
    from contextlib import closing

    import pyogrio

    pyogrio.list_layers(path)  # raises if OGR cannot open it, and would so write a new file in its place
    with closing(sqlite3.connect(path)) as database:
        while fields := {row[0] for row in database.execute("SELECT name FROM pragma_table_info(?)", [wanted])}:
            if 2 * len(fields.intersection(columns)) > len(columns):
                break
            wanted += "_found"
    return wanted


def _require_whole(draft: Path, layer: str, count: int) -> None:
    import pyogrio.raw

    about, _, shapes, values = pyogrio.raw.read(draft, layer=layer)
    has_all = len(shapes) == count and None not in shapes and about["crs"] == WGS84 and len(values) > 0
    has_index = draft.suffix != ".gpkg" or pyogrio.read_info(draft, layer)["capabilities"]["fast_spatial_filter"]
    if not has_all or not has_index or not all(file.stat().st_size for file in files_of(draft)):
        raise OSError("its draft was cut short")


def _write_with_ogr(
    target: str | io.BytesIO, ending: str, layer: str, features: Sequence[Feature], columns: Mapping[str, type]
) -> None:
    import pyogrio.raw
    import shapely.geometry

    shapes = [shapely.geometry.shape(each["geometry"]) for each in features]
    kind = _geometry_type({shape.geom_type for shape in shapes})
    values = [[each["properties"].get(name) for each in features] for name in columns]
    pyogrio.raw.write(
        target,
        shapely.to_wkb(np.array(shapes, dtype=object)),
        [_array(column, kind) for column, kind in zip(values, columns.values(), strict=True)],
        [name[:_SHAPEFILE_NAME] for name in columns] if ending == ".shp" else list(columns),
        field_mask=[np.array([value is None for value in column], bool) for column in values],
        layer=layer,
        driver=OGR_DRIVERS[ending],
        geometry_type=kind,
        promote_to_multi=kind.startswith("Multi"),
        crs=WGS84,
        dataset_options={"NameField": "label"} if ending == ".kml" else None,
    )


def _geometry_type(kinds: set[str]) -> str:
    """The one that takes shapes of all these kinds."""
    if len({kind.removeprefix("Multi") for kind in kinds}) > 1:
        return "Unknown"
    return max(kinds, key=len, default="Polygon")


def _array(values: list[Any], kind: type) -> np.ndarray:
    if kind is str:  # a file's name may hold bytes that are no UTF-8
        texts = [None if value is None else str(value).encode("utf-8", "replace").decode() for value in values]
        return np.array(texts, dtype=object)
    return np.array([0 if value is None else value for value in values], dtype=kind)
