"""NITF, whose image may be cut into segments that lie one below the other, as that of a large SICD is."""

from contextlib import ExitStack
from functools import partial
from itertools import accumulate, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.io.band import Band
from sartorch.io.bands import source_of
from sartorch.io.formats import gdal
from sartorch.io.formats.format import Format, starts_with
from sartorch.io.formats.nitf import sicd
from sartorch.io.formats.raster import source_of_dataset
from sartorch.io.geo.earth import WGS84
from sartorch.io.geo.georeference import locator, place, through_points
from sartorch.io.source import BandChoice, Locator, Source


def open_nitf(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """The first image with all its segments. A SICD gets its amplitude table and its own projection."""
    first = opened.enter_context(gdal.open_dataset(path, "NITF"))
    count = max(1, len(first.subdatasets))
    others = (
        opened.enter_context(gdal.open_dataset(f"NITF_IM:{index}:{path.absolute()}", "NITF"))
        for index in range(1, count)
    )
    segments = [first, *takewhile(partial(_continues, first), others)]
    bands = [_stacked(parts) for parts in zip(*map(gdal.bands_of, segments), strict=True)]
    description = sicd.read_description(path)
    if description is not None and str(band).upper() == sicd.polarisation_of(description):
        band = None  # a SICD has no other
    if band is None and [each.name for each in bands] == ["M", "P"]:  # magnitude and phase
        bands = [sicd.through_amplitude_table(bands[0], description)]
    if len(segments) == 1 and description is None:
        source = source_of_dataset(first, band, bands)
    else:
        source = source_of("NITF", bands, band)
    if len(segments) < count:
        source.notes.append(f"only the first of its images is read, which has {len(segments)} of the {count} segments.")
    if description is not None:
        sicd.describe(source, description)
    return source if source.locate else place(source, _through_corners(segments, source.notes))


def _continues(first: Any, segment: Any) -> bool:
    """Whether a segment is more rows of the first, and not a legend or another image."""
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
            start = max(0, rows.start - top)
            stop = min(part.shape[0], rows.stop - top)
            if start < stop:
                pieces.append(part.read(slice(start, stop), columns))
        return np.concatenate(pieces or [parts[0].read(slice(0, 0), columns)])

    return parts[0]._replace(shape=(height, parts[0].shape[1]), read=read)


def _through_corners(segments: list[Any], notes: list[str]) -> Locator | None:
    """By the corners of every segment."""
    from rasterio.crs import CRS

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
    return through_points(x, y, lon, lat, CRS.from_string(WGS84))


NITF = Format("NITF", starts_with(b"NITF", b"NSIF"), open_nitf, (".nitf", ".ntf"))
