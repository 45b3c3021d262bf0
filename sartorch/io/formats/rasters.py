"""GeoTIFF, ENVI, and SNAP's BEAM-DIMAP, whose header describes a folder of ENVI files or lies within a GeoTIFF."""

from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from sartorch.errors import InputError
from sartorch.io.bands import Band, source_of
from sartorch.io.formats import gdal
from sartorch.io.geo.earth import to_directions
from sartorch.io.geo.georeference import Grid, locator, place, through_grid, through_transform
from sartorch.io.source import BandChoice, Format, Locator, Source, first_bytes, require_room, starts_with
from sartorch.io.text import number_in, numbers_in, parse_xml, read_limited, text_in
from sartorch.io.times import format_time, parse_time
from sartorch.io.values import Packing

_open_tiff = partial(gdal.open_dataset, driver="GTiff")

_RAW_ENDINGS = (".img", ".bin", ".dat", ".raw", ".bsq", ".bil", ".bip", "")


def open_geotiff(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Open a TIFF. If its bands have no names, they get those in SNAP's embedded header."""
    dataset = opened.enter_context(_open_tiff(path))
    bands = gdal.bands_of(dataset)
    infos = [] if any(each.name for each in bands) else _embedded_band_infos(path)
    if len(infos) != len(bands):
        infos = [info for info in infos if text_in(info, "VIRTUAL_BAND") != "true"]
    if len(infos) == len(bands):
        bands = _described(dataset, infos)
    return gdal.source_of_dataset(dataset, band, bands)


GEOTIFF = Format("TIFF", starts_with(*gdal.TIFF_SIGNATURES), open_geotiff, (".tif", ".tiff"), dataset=_open_tiff)


def open_envi(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Open an ENVI image, given its file of raw pixels or its header."""
    return gdal.source_of_dataset(opened.enter_context(open_envi_dataset(path)), band)


def open_envi_dataset(path: Path) -> Any:
    """Open an ENVI image in GDAL and check its length, because GDAL reads what is missing as zeros."""
    path = envi_pixels(path)
    if not path.is_file():
        raise InputError(f"its pixels, {path}, are missing. Keep them beside their header.")
    dataset = gdal.open_dataset(path, "ENVI")
    header = dataset.tags(ns="ENVI")
    pixel_bytes = dataset.count * np.dtype(dataset.dtypes[0]).itemsize
    needed = int(header.get("header_offset", 0)) + dataset.height * dataset.width * pixel_bytes
    size = path.stat().st_size
    if size < needed and header.get("file_compression", "0") == "0":
        dataset.close()
        raise InputError(f"{path.name} is truncated: it has {size:,} of {needed:,} bytes. Copy it again.")
    return dataset


def envi_header(path: Path) -> Path | None:
    """Return the ENVI header beside a file of raw pixels, if it has one."""
    for name in (f"{path.name}.hdr", f"{path.stem}.hdr", f"{path.stem}.HDR"):
        header = path.with_name(name)
        if header.is_file():
            return header if first_bytes(header, 4) == b"ENVI" else None
    return None


def envi_pixels(path: Path) -> Path:
    """Return an ENVI image's file of raw pixels, given that or its header."""
    if path.suffix.lower() != ".hdr":
        return path
    candidates = [path.with_name(path.stem + ending) for ending in _RAW_ENDINGS]
    return next((file for file in candidates if file.is_file()), candidates[0])


def _is_envi(path: Path, start: bytes) -> bool:
    is_header = start.lstrip(b"\r\n").startswith(b"ENVI")
    return is_header or (path.suffix.lower() in _RAW_ENDINGS and bool(envi_header(path)))


def _claims_envi(path: Path) -> bool:
    return path.suffix.lower() in (".img", ".bin", ".dat") and bool(envi_header(path))


ENVI = Format("ENVI", _is_envi, open_envi, claims=_claims_envi, dataset=open_envi_dataset)
ENVI_UNDER_ANY_ENDING = ENVI._replace(recognises=lambda path, _: bool(envi_header(path)), claims=None)


def header_beside(folder: Path) -> Path | None:
    """Return the ``.dim`` file of SNAP's ``.data`` folder, or None for any other path."""
    return header if folder.suffix == ".data" and (header := folder.with_suffix(".dim")).is_file() else None


def open_dimap(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Open a BEAM-DIMAP product's stored bands. Virtual ones, which SNAP computes from those, are left out."""
    root = parse_xml(read_limited(path), path.name)
    infos = {text_in(info, "BAND_INDEX"): info for info in root.iter("Spectral_Band_Info")}
    datasets = []
    bands = []
    for entry in root.iter("Data_File"):
        info = infos.get(text_in(entry, "BAND_INDEX"))
        if info is not None:
            datasets.append(opened.enter_context(open_envi_dataset(_linked(path, entry, "DATA_FILE_PATH"))))
            bands += _described(datasets[-1], [info])
    if not bands:
        raise InputError("it is DIMAP, but not SNAP's BEAM-DIMAP with stored bands. Give its image file.")
    source = source_of("BEAM-DIMAP", bands, band)
    with suppress(InputError):  # it states no time
        time = format_time(parse_time(text_in(root, "Production/PRODUCT_SCENE_RASTER_START_TIME")))
        if time.startswith(source.metadata.get("time", "")):  # in a stack, it is that of the first date
            source.metadata["time"] = time
    return place(source, _map_locator(root) or _tie_point_locator(path, root) or locator(datasets[0], source.notes))


def _embedded_band_infos(path: Path) -> list[Element]:
    """Return the entries for bands in the header that SNAP keeps in a TIFF, where GDAL does not look."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    big_tiff_mark = b"+"
    with path.open("rb") as file, suppress(SyntaxError, InputError):  # the pixels do not depend on it
        start = file.read(8)
        tags = ImageFileDirectory_v2(start + file.read(8) if big_tiff_mark in start[2:4] else start)
        file.seek(tags.next)
        tags.load(file)
        header = tags.get(65000)  # the tag in which SNAP keeps it
        if isinstance(header, str) and "<Dimap_Document" in header:
            return list(parse_xml(header.strip().encode("latin-1", "replace"), path.name).iter("Spectral_Band_Info"))
    return []


def _described(dataset: Any, infos: list[Element]) -> list[Band]:
    """Return a dataset's bands as these entries of a DIMAP header name and scale them."""
    bands = gdal.bands_of(dataset, [_packing(info) for info in infos])
    return [
        band._replace(name=text_in(info, "BAND_NAME"), unit=text_in(info, "PHYSICAL_UNIT"))
        for band, info in zip(bands, infos, strict=True)
    ]


def _packing(info: Element) -> Packing:
    """Return how a DIMAP header says a band is packed. Its nodata is a stored value."""
    marks_gaps = text_in(info, "NO_DATA_VALUE_USED").lower() == "true"
    return Packing(
        gain=float(text_in(info, "SCALING_FACTOR") or 1),
        offset=float(text_in(info, "SCALING_OFFSET") or 0),
        fills=(float(text_in(info, "NO_DATA_VALUE") or "nan"),) if marks_gaps else (),
        is_log10=text_in(info, "LOG10_SCALED").lower() == "true",
    )


def _linked(header: Path, entry: Element, tag: str) -> Path:
    """Return the file that an entry names. If the product was renamed, it is sought in the folder of the new name."""
    link = entry.find(tag)
    name = Path("" if link is None else link.get("href", "").replace("\\", "/"))
    named = envi_pixels(header.parent / name)
    renamed = envi_pixels(header.with_suffix(".data").joinpath(*name.parts[1:]))
    return renamed if renamed.is_file() and not named.is_file() else named


def _map_locator(root: Element) -> Locator | None:
    from rasterio import CRS, Affine

    wkt = text_in(root, "Coordinate_Reference_System/WKT")
    terms = numbers_in(root, "Geoposition/IMAGE_TO_MODEL_TRANSFORM")
    if not wkt.startswith(("GEOGCS", "PROJCS")) or len(terms) != 6:
        return None
    east_by_x, north_by_x, east_by_y, north_by_y, east, north = terms
    return through_transform(Affine(east_by_x, east_by_y, east, north_by_x, north_by_y, north), CRS.from_wkt(wkt))


def _tie_point_locator(path: Path, root: Element) -> Locator | None:
    """Return a locator from the tie-point grids of a product in radar geometry."""
    infos = {text_in(info, "TIE_POINT_GRID_NAME").lower(): info for info in root.iter("Tie_Point_Grid_Info")}
    entries = {text_in(entry, "TIE_POINT_GRID_INDEX"): entry for entry in root.iter("Tie_Point_Grid_File")}
    if not {"longitude", "latitude"} <= set(infos):
        return None

    def degrees(name: str) -> np.ndarray:
        entry = entries[text_in(infos[name], "TIE_POINT_GRID_INDEX")]
        with open_envi_dataset(_linked(path, entry, "TIE_POINT_GRID_FILE_PATH")) as dataset:
            require_room(dataset.height * dataset.width)
            return dataset.read(1).astype(np.float64)

    def nodes(axis: str, count: int) -> np.ndarray:
        info = infos["latitude"]
        return number_in(info, f"OFFSET_{axis}") + number_in(info, f"STEP_{axis}") * np.arange(count)

    directions = to_directions(degrees("longitude"), degrees("latitude"))
    rows, columns, _ = directions.shape
    return through_grid(Grid(nodes("X", columns), nodes("Y", rows), directions))


def _open_snap_band(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Open one band's file through its product's header, which has its unit and its georeference."""
    if band is None and (header := header_beside(path.absolute().parent)):
        with suppress(InputError):  # the header does not offer it as an image, or its other bands are gone
            return open_dimap(header, envi_pixels(path).stem, opened)
    return open_envi(path, band, opened)


def _is_snap_band(path: Path, start: bytes) -> bool:
    return ENVI.recognises(path, start) and bool(header_beside(path.absolute().parent))


DIMAP = Format(".dim", lambda _, start: b"<Dimap_Document" in start, open_dimap, (".dim",), of_folder=header_beside)
SNAP_BAND = ENVI._replace(recognises=_is_snap_band, open=_open_snap_band, claims=None)
