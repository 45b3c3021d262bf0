"""One GDAL dataset as an image, for the formats that GDAL reads."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io import band_names
from sartorch.io.band import Band
from sartorch.io.bands import source_of
from sartorch.io.formats import gdal
from sartorch.io.geo.georeference import locator, place
from sartorch.io.packing import Packing, with_gaps
from sartorch.io.source import BandChoice, Source, to_grey


def source_of_dataset(dataset: Any, band: BandChoice, bands: list[Band] | None = None) -> Source:
    """The band asked for. Without one, colours are joined. ``bands`` stand in for the dataset's own."""
    bands = bands or gdal.bands_of(dataset)
    if not bands:
        raise InputError("it has no bands. Copy it again.")
    roles = [role.name for role in dataset.colorinterp]
    colour_notes: list[str] = []
    if roles[0] == "palette":
        bands = [bands[0]._replace(read=_through_palette(dataset, colour_notes)), *bands[1:]]
    polarised = any(band_names.polarisation_in(each.name) for each in bands)
    if band is None and roles[:3] == ["red", "green", "blue"] and not polarised:
        grey = bands[0]._replace(name="", read=_joined_colours(dataset, colour_notes))
        source = source_of(dataset.driver, [grey], None)
        source.bands = len(bands)
    else:
        source = source_of(dataset.driver, bands, band)
    if start := band_names.time_in(dataset.tags().get("ACQUISITION_START_TIME", "")):  # as GDAL's SAR drivers call it
        source.metadata.setdefault("time", start)
    colour_notes += source.notes
    source.notes = colour_notes  # the same list, as reading may add to it
    return place(source, locator(dataset, source.notes))


def palette_of(dataset: Any) -> np.ndarray:
    """``[values, 3]``: the red, green and blue of each value in the first band."""
    entries = sorted(dataset.colormap(1).items())
    return np.array([rgba[:3] for _, rgba in entries], np.uint8)


def _through_palette(dataset: Any, notes: list[str]) -> Callable[[slice, slice], np.ndarray]:
    palette = palette_of(dataset)

    def read(rows: slice, columns: slice) -> np.ndarray:
        grey = to_grey(palette[gdal.read_stored(dataset, 1, rows, columns)], notes)
        return with_gaps(grey, gdal.read_valid(dataset, [1], rows, columns))

    return read


def _joined_colours(dataset: Any, notes: list[str]) -> Callable[[slice, slice], np.ndarray]:
    indexes = [1, 2, 3]
    packing = Packing(dataset.scales[0], dataset.offsets[0])

    def read(rows: slice, columns: slice) -> np.ndarray:
        grey = to_grey(np.moveaxis(gdal.read_stored(dataset, indexes, rows, columns), 0, -1), notes)
        return packing.unpack(grey, gdal.read_valid(dataset, indexes, rows, columns))

    return read
