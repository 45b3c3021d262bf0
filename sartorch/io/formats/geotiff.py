"""TIFF and GeoTIFF, through GDAL."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path

from sartorch.io.formats import dimap, gdal
from sartorch.io.formats.format import Format, starts_with
from sartorch.io.formats.raster import source_of_dataset
from sartorch.io.source import BandChoice, Source

_open_dataset = partial(gdal.open_dataset, driver="GTiff")


def open_geotiff(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """With the names that SNAP gave its bands, if it has no others."""
    dataset = opened.enter_context(_open_dataset(path))
    bands = gdal.bands_of(dataset)
    if not any(each.name for each in bands):
        bands = dimap.with_embedded_header(path, dataset, bands)
    return source_of_dataset(dataset, band, bands)


GEOTIFF = Format("TIFF", starts_with(*gdal.TIFF_SIGNATURES), open_geotiff, (".tif", ".tiff"), dataset=_open_dataset)
