"""SNAP's outputs: a ``.dim`` header over a folder of ENVI files, and the same header within its GeoTIFFs."""

import re
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from sartorch.errors import InputError
from sartorch.io.band import Band
from sartorch.io.band_names import MONTHS
from sartorch.io.bands import source_of
from sartorch.io.formats import gdal
from sartorch.io.formats.envi import ENVI, envi_pixels, open_envi, open_envi_dataset
from sartorch.io.formats.format import Format
from sartorch.io.geo.earth import to_directions
from sartorch.io.geo.georeference import locator, place, through_grid, through_transform
from sartorch.io.geo.grids import Grid
from sartorch.io.packing import Packing
from sartorch.io.source import BandChoice, Locator, Source, require_room
from sartorch.io.text.decoding import read_limited
from sartorch.io.text.xml_files import number_in, numbers_in, parse_xml, text_in

_TIME = re.compile(r"(?P<day>\d\d)-(?P<month>[A-Z]{3})-(?P<year>\d{4}) (?P<clock>\d\d:\d\d:\d\d)")


def header_beside(folder: Path) -> Path | None:
    """The ``.dim`` file of a ``.data`` folder."""
    if folder.suffix != ".data":
        return None
    header = folder.with_suffix(".dim")
    return header if header.is_file() else None


def open_dimap(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """The bands that have a file. Virtual ones, which SNAP works out from those, are left out."""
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
    time = _iso_time(text_in(root, "Production/PRODUCT_SCENE_RASTER_START_TIME"))
    if time and time.startswith(source.metadata.get("time", "")):  # in a stack, it is that of the first date
        source.metadata["time"] = time
    return place(source, _map_locator(root) or _tie_point_locator(path, root) or locator(datasets[0], source.notes))


def with_embedded_header(path: Path, dataset: Any, bands: list[Band]) -> list[Band]:
    """A TIFF's bands, with the names, units and scaling that SNAP keeps where GDAL does not look."""
    root = _embedded_header(path)
    if root is None:
        return bands
    infos = list(root.iter("Spectral_Band_Info"))
    if len(infos) != len(bands):
        infos = [info for info in infos if text_in(info, "VIRTUAL_BAND") != "true"]
    return _described(dataset, infos) if len(infos) == len(bands) else bands


def _embedded_header(path: Path) -> Element | None:
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    big_tiff_mark = b"+"
    with path.open("rb") as file, suppress(SyntaxError, InputError):  # the pixels do not depend on it
        start = file.read(8)
        tags = ImageFileDirectory_v2(start + file.read(8) if big_tiff_mark in start[2:4] else start)
        file.seek(tags.next)
        tags.load(file)
        header = tags.get(65000)  # the tag in which SNAP keeps it
        if isinstance(header, str) and "<Dimap_Document" in header:
            return parse_xml(header.strip().encode("latin-1", "replace"), path.name)
    return None


def _described(dataset: Any, infos: list[Element]) -> list[Band]:
    """A dataset's bands, as these entries of the header name and scale them."""
    bands = gdal.bands_of(dataset, [_packing(info) for info in infos])
    return [
        band._replace(name=text_in(info, "BAND_NAME"), unit=text_in(info, "PHYSICAL_UNIT"))
        for band, info in zip(bands, infos, strict=True)
    ]


def _packing(info: Element) -> Packing:
    """SNAP's nodata is a stored value."""
    marks_gaps = text_in(info, "NO_DATA_VALUE_USED").lower() == "true"
    return Packing(
        gain=float(text_in(info, "SCALING_FACTOR") or 1),
        offset=float(text_in(info, "SCALING_OFFSET") or 0),
        fills=(float(text_in(info, "NO_DATA_VALUE") or "nan"),) if marks_gaps else (),
        is_log10=text_in(info, "LOG10_SCALED").lower() == "true",
    )


def _linked(header: Path, entry: Element, tag: str) -> Path:
    """The file that an entry names. If the product was renamed, it is sought in the folder of the new name."""
    link = entry.find(tag)
    name = Path("" if link is None else link.get("href", "").replace("\\", "/"))
    named = envi_pixels(header.parent / name)
    renamed = envi_pixels(header.with_suffix(".data").joinpath(*name.parts[1:]))
    return renamed if renamed.is_file() and not named.is_file() else named


def _map_locator(root: Element) -> Locator | None:
    from rasterio.crs import CRS
    from rasterio.transform import Affine

    wkt = text_in(root, "Coordinate_Reference_System/WKT")
    terms = numbers_in(root, "Geoposition/IMAGE_TO_MODEL_TRANSFORM")
    if not wkt.startswith(("GEOGCS", "PROJCS")) or len(terms) != 6:
        return None
    east_by_x, north_by_x, east_by_y, north_by_y, east, north = terms
    return through_transform(Affine(east_by_x, east_by_y, east, north_by_x, north_by_y, north), CRS.from_wkt(wkt))


def _tie_point_locator(path: Path, root: Element) -> Locator | None:
    """For a product in the radar's own geometry."""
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


def _iso_time(text: str) -> str:
    """From SNAP's ``23-DEC-2021 05:11:22.594441``, whose month is English in every locale. Empty if it is no time."""
    match = _TIME.match(text.upper())
    if match is None or match["month"] not in MONTHS:
        return ""
    day = datetime(int(match["year"]), MONTHS.index(match["month"]) + 1, int(match["day"]))
    return f"{day:%Y-%m-%d}T{match['clock']}Z"


def _open_band(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """One band's file, through its product's header, which has its unit and its georeference."""
    if band is None and (header := header_beside(path.absolute().parent)):
        with suppress(InputError):  # the header does not offer it as an image, or its other bands are gone
            return open_dimap(header, envi_pixels(path).stem, opened)
    return open_envi(path, band, opened)


def _is_band(path: Path, start: bytes) -> bool:
    return ENVI.recognises(path, start) and bool(header_beside(path.absolute().parent))


DIMAP = Format(".dim", lambda _, start: b"<Dimap_Document" in start, open_dimap, (".dim",), of_folder=header_beside)
SNAP_BAND = ENVI._replace(recognises=_is_band, open=_open_band, claims=None)
