"""Write a frame to a file, whole or not at all: CSV, GeoJSON, a layer of a GeoPackage, a shapefile or KML."""

import io
import json
import re
import shutil
import tempfile
from collections.abc import Collection
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.atomic import require_writable, write_file, write_files
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.fields import as_fields
from sartorch.io.geo.frames import DataFrame, rows_of, shapes_of, without_shapes
from sartorch.io.tables import format_frame

GEOJSON_ENDINGS = (".geojson", ".json")
OGR_DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".kml": "KML"}
SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
GEOPACKAGE_SIGNATURE = b"SQLite format 3"
_LAYER_NAME = re.compile(r"(?!gpkg|sqlite)[^\W\d]\w*", re.IGNORECASE)


def files_of(path: Path) -> list[Path]:
    """Return ``path`` and the files that its format puts beside it."""
    in_same_case = str.upper if path.suffix.isupper() else str.lower
    parts = SHAPEFILE_PARTS if path.suffix.lower() == ".shp" else ()
    return [path, *(path.with_suffix(in_same_case(ending)) for ending in parts)]


def beside(output: Path | None, word: str, ending: str | None = None) -> Path | None:
    """Name a second output, such as ``ships_unseen.csv`` beside ``ships.csv``. A pipe or a device has none."""
    if output is None or (output.exists() and not output.is_file()) or output.parts[:2] == ("/", "dev"):
        return None
    return output.with_name(f"{output.stem}_{word}{ending or output.suffix}")


def needs_map(output: Path) -> bool:
    """Tell whether an output's format needs a georeference, and refuse an output that cannot be written."""
    require_writable(output)
    ending = output.suffix.lower()
    # The latest changes to an open GeoPackage lie in a journal beside it, and would be lost.
    if ending == ".gpkg" and any(Path(f"{output.resolve()}-{each}").exists() for each in ("wal", "journal")):
        raise InputError(f"Cannot write {output}: another program has it open. Close it there, or choose another name.")
    if ending not in (".csv", ".txt", "", *GEOJSON_ENDINGS, *OGR_DRIVERS):
        raise InputError(f"Cannot write {output}: its ending is unknown. Use .csv, .geojson, .gpkg, .shp or .kml.")
    return ending in (*GEOJSON_ENDINGS, *OGR_DRIVERS)


def write_frame(frame: DataFrame, path: Path) -> None:
    """Write a frame in the format of the path's ending. A GeoPackage that exists keeps its other layers."""
    ending = path.suffix.lower()
    layer = path.stem if _LAYER_NAME.fullmatch(path.stem) and ending != ".shp" else "found"
    if not needs_map(path):
        write_file(path, frame_csv(frame))
    elif len(frame) and all(shape is None for shape in shapes_of(frame)):
        raise InputError(f"Cannot write {path}: its rows have no place on the map. Write a .csv.")
    elif ending in GEOJSON_ENDINGS:
        write_file(path, _geojson(frame))
    elif ending == ".kml":
        _write_with_ogr(frame, buffer := io.BytesIO(), ending, layer)
        write_file(path, buffer.getvalue())
    else:
        _write_through_a_draft(frame, path, layer)


def frame_csv(frame: DataFrame) -> bytes:
    """Serialise the attributes as CSV."""
    return format_frame(without_shapes(frame))


def _geojson(frame: DataFrame) -> bytes:
    features = [
        {"type": "Feature", "geometry": None if shape is None else shape.__geo_interface__, "properties": row}
        for shape, row in zip(shapes_of(frame), rows_of(frame), strict=True)
    ]
    return (json.dumps({"type": "FeatureCollection", "features": features}, default=str) + "\n").encode()


def _write_through_a_draft(frame: DataFrame, path: Path, layer: str) -> None:
    """Write to a temporary folder and read that back first, since OGR does not report every failed write."""
    ending = path.suffix.lower()
    try:
        with tempfile.TemporaryDirectory(prefix="sartorch-") as folder:
            draft = Path(folder) / f"{layer if ending == '.shp' else 'draft'}{ending}"
            if ending == ".gpkg" and _is_database(path):
                shutil.copyfile(path, draft)
                layer = _own_layer(draft, layer, without_shapes(frame).columns)
            _write_with_ogr(frame, str(draft), ending, layer)
            _require_whole(draft, layer, frame)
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


def _own_layer(path: Path, wanted: str, columns: Collection[str]) -> str:
    """Return the layer name ``wanted``, or a longer one if a table of that name is not an earlier result."""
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


def _require_whole(draft: Path, layer: str, frame: DataFrame) -> None:
    import pyogrio.raw

    about, _, shapes, values = pyogrio.raw.read(draft, layer=layer)
    has_shapes = [shape is None for shape in shapes] == [shape is None for shape in shapes_of(frame)]
    has_all = has_shapes and about["crs"] == WGS84 and len(values) > 0
    has_index = draft.suffix != ".gpkg" or pyogrio.read_info(draft, layer)["capabilities"]["fast_spatial_filter"]
    if not has_all or not has_index or not all(file.stat().st_size for file in files_of(draft)):
        raise OSError("its draft was cut short")


def _write_with_ogr(frame: DataFrame, target: str | io.BytesIO, ending: str, layer: str) -> None:
    import pyogrio.raw
    import shapely

    shapes = shapes_of(frame)
    kind = _geometry_type({shape.geom_type for shape in shapes if shape is not None})
    pyogrio.raw.write(
        target,
        shapely.to_wkb(shapes),
        **as_fields(frame, ending),
        layer=layer,
        driver=OGR_DRIVERS[ending],
        geometry_type=kind,
        promote_to_multi=kind.startswith("Multi"),
        crs=WGS84,
        dataset_options={"NameField": "label"} if ending == ".kml" else None,
    )


def _geometry_type(kinds: set[str]) -> str:
    """Return the OGR geometry type that takes shapes of all these kinds."""
    if len({kind.removeprefix("Multi") for kind in kinds}) > 1:
        return "Unknown"
    return max(kinds, key=len, default="Polygon")
