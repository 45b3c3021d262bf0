"""NITF, whose image may be cut into segments one below the other, and the metadata of a SICD through sarkit."""

import logging
import math
from contextlib import ExitStack, suppress
from functools import partial
from itertools import accumulate, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.core.runtime.progress import logging_from
from sartorch.io.bands import Band, source_of
from sartorch.io.formats import gdal
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.georeference import locator, place, through_points
from sartorch.io.source import SPEED_OF_LIGHT, BandChoice, Format, Locator, Source, Viewing, starts_with

_MISSING_FIELD = (AttributeError, TypeError, ValueError, LookupError, ZeroDivisionError)


def open_nitf(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Open a NITF's first image with all its segments. A SICD gets its amplitude table and its own projection."""
    first = opened.enter_context(gdal.open_dataset(path, "NITF"))
    count = max(1, len(first.subdatasets))
    names = (f"NITF_IM:{index}:{path.absolute()}" for index in range(1, count))
    others = (opened.enter_context(gdal.open_dataset(name, "NITF")) for name in names)
    segments = [first, *takewhile(partial(_continues, first), others)]
    bands = [_stacked(parts) for parts in zip(*map(gdal.bands_of, segments), strict=True)]
    tree = _sicd_xml(path)
    if tree is not None and str(band).upper() == _text(tree, "ImageFormation/TxRcvPolarizationProc").replace(":", ""):
        band = None  # a SICD has no other
    if band is None and [each.name for each in bands] == ["M", "P"]:  # magnitude and phase
        bands = [_through_amplitude_table(bands[0], tree)]
    if len(segments) == 1 and tree is None:
        source = gdal.source_of_dataset(first, band, bands)
    else:
        source = source_of("NITF", bands, band)
    if len(segments) < count:
        source.notes.append(f"only the first of its images is read, which has {len(segments)} of the {count} segments.")
    if tree is not None:
        _describe_sicd(source, tree)
    return source if source.locate else place(source, _through_corners(segments, source.notes))


def _continues(first: Any, segment: Any) -> bool:
    """Return whether a segment is more rows of the first, and not a legend or another image."""
    tags = segment.tags()
    is_attached_below = int(tags.get("NITF_ILOC_ROW", 0)) > 0 and int(tags.get("NITF_ILOC_COLUMN", 0)) == 0
    return is_attached_below and (segment.width, segment.dtypes) == (first.width, first.dtypes)


def _stacked(parts: tuple[Band, ...]) -> Band:
    if len(parts) == 1:
        return parts[0]
    *tops, height = accumulate((part.shape[0] for part in parts), initial=0)

    def read(rows: slice, columns: slice) -> np.ndarray:
        pieces = []
        for top, part in zip(tops, parts, strict=True):
            start, stop = max(0, rows.start - top), min(part.shape[0], rows.stop - top)
            if start < stop:
                pieces.append(part.read(slice(start, stop), columns))
        return np.concatenate(pieces or [parts[0].read(slice(0, 0), columns)])

    return parts[0]._replace(shape=(height, parts[0].shape[1]), read=read)


def _through_corners(segments: list[Any], notes: list[str]) -> Locator | None:
    """Return a locator from the corners of every segment."""
    locators = [locator(segment, notes) for segment in segments]
    if len(segments) == 1 or None in locators:
        return locators[0]
    points = []
    top = 0
    for segment, locate in zip(segments, filter(None, locators), strict=True):
        x = np.array([0.0, segment.width, 0, segment.width])
        y = np.array([0.0, 0, segment.height, segment.height])
        points.append([x, top + y, *locate(x, y)])
        top += segment.height
    x, y, lon, lat = np.concatenate(points, axis=1)
    return through_points(x, y, lon, lat, WGS84)


NITF = Format("NITF", starts_with(b"NITF", b"NSIF"), open_nitf, (".nitf", ".ntf"))


def _sicd_xml(path: Path) -> Any:
    """Return a SICD's XML as an lxml tree, or None if the NITF is no SICD."""
    import sarkit.sicd

    with path.open("rb") as file, logging_from("jbpy", logging.CRITICAL):  # it logs each blank field
        try:
            tree = sarkit.sicd.NitfReader(file).metadata.xmltree
        except Exception:  # sarkit refuses other NITFs in more ways than it documents
            return None
    known = sorted(sarkit.sicd.VERSION_INFO)
    namespace = tree.getroot().tag.partition("}")[0].lstrip("{")
    if namespace not in known:  # it moves to the nearest version, as the fields used here are the same in all
        nearest = next((name for name in known if name > namespace), known[-1])
        for element in tree.iter("{*}*"):
            element.tag = f"{{{nearest}}}{element.tag.rpartition('}')[2]}"
    return tree


def _through_amplitude_table(magnitudes: Band, tree: Any) -> Band:
    """Map 8-bit magnitudes to amplitudes by the SICD's table. Without one, they are the amplitudes themselves."""
    entries = [] if tree is None else tree.findall("{*}ImageData/{*}AmpTable/{*}Amplitude")
    table = np.arange(256, dtype=np.float32)
    table[[int(entry.get("index")) for entry in entries]] = [float(entry.text) for entry in entries]
    read = (lambda rows, columns: table[magnitudes.read(rows, columns)]) if entries else magnitudes.read
    return Band("", magnitudes.shape, read, "amplitude")


def _describe_sicd(source: Source, tree: Any) -> None:
    """Add a SICD's time, geometry, projection and azimuth ambiguities to its source, as far as the XML has them."""
    source.format = "SICD"
    if time := _text(tree, "Timeline/CollectStart"):
        source.metadata["time"] = f"{time.strip()[: len('2000-01-01T00:00:00')]}Z"
    with suppress(*_MISSING_FIELD):
        viewing = _viewing(tree)
        source.geometry = lambda x, y: Viewing(*(np.multiply.outer(value, np.ones(len(x))) for value in viewing))
    with suppress(*_MISSING_FIELD):
        place(source, _projection(tree))
        columns = _ghost_offset(tree)
        source.ghost_offset = lambda x, y: (np.full(len(x), columns), np.zeros(len(x)))
    if source.locate is None:
        source.notes.append("its SICD metadata gives no projection, so positions come from its rounded corners.")


def _projection(tree: Any) -> Locator:
    """Return a locator that projects pixels onto the surface at the height of the scene's centre point."""
    import sarkit.sicd
    import sarkit.wgs84

    height = _number(tree, "GeoData/SCP/LLH/HAE")

    def locate(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(x) == 0:
            return x, y
        indices = np.stack([y, x], 1) - 0.5  # SICD counts pixels' centres
        in_grid = sarkit.sicd.rowcol_to_xrowycol(tree, indices)
        with np.errstate(all="ignore"):
            points, _, _ = sarkit.sicd.image_to_constant_hae_surface(tree, in_grid, height, delta_hae_max=0.01, nlim=8)
        lat, lon, _ = sarkit.wgs84.cartesian_to_geodetic(points).T
        return lon, lat

    return locate


def _ghost_offset(tree: Any) -> float:
    """Return the offset of azimuth ambiguities in columns, as it is at the scene's centre point.

    It is ``λ R PRF / (2 v sin(cone angle))`` metres along the columns.
    """
    pulse_rate = _number(tree, "Timeline/IPP/Set/IPPPoly/Coef[@exponent1='1']")
    frequency = sum(_number(tree, f"RadarCollection/TxFrequency/{end}") for end in ("Min", "Max")) / 2
    metres = SPEED_OF_LIGHT / frequency * pulse_rate * _range_over_speed(tree) / 2
    return metres / _number(tree, "Grid/Col/SS")


def _viewing(tree: Any) -> tuple[Any, ...]:
    """Return the fields of ``Viewing`` at the scene's centre point, which stands for all its pixels."""
    to_radar = math.radians(_number(tree, "SCPCOA/AzimAng"))
    east, north = -math.sin(to_radar), -math.cos(to_radar)
    track = [-north, east] if _text(tree, "SCPCOA/SideOfTrack") == "R" else [north, -east]
    incidence, delay = _number(tree, "SCPCOA/IncidenceAng"), _number(tree, "SCPCOA/SCPTime")
    return incidence, delay, _range_over_speed(tree), track, [east, north]


def _range_over_speed(tree: Any) -> float:
    """Return the slant range over the platform's speed across the beam, in seconds."""
    speed = math.hypot(*(_number(tree, f"SCPCOA/ARPVel/{axis}") for axis in "XYZ"))
    cone_angle = math.radians(_number(tree, "SCPCOA/DopplerConeAng"))
    return _number(tree, "SCPCOA/SlantRange") / (speed * math.sin(cone_angle))


def _number(tree: Any, path: str) -> float:
    return float(_text(tree, path))


def _text(tree: Any, path: str) -> str:
    return str(tree.findtext("/".join(f"{{*}}{step}" for step in path.split("/")), ""))
