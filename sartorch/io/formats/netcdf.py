"""NetCDF through GDAL, which knows the CF conventions. Each variable's images are bands."""

import re
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.band import Band
from sartorch.io.bands import source_of
from sartorch.io.formats import gdal
from sartorch.io.formats.format import Format, starts_with
from sartorch.io.geo.earth import to_directions
from sartorch.io.geo.georeference import locator, place, through_grid
from sartorch.io.geo.grids import Grid
from sartorch.io.source import BandChoice, Locator, Source

_TIME_UNITS = re.compile(r"(?P<step>\w+)\s+since\s+(?P<epoch>.+)")
_SECONDS = {
    **dict.fromkeys(["day", "d"], 86_400.0),
    **dict.fromkeys(["hour", "hr", "h"], 3600.0),
    **dict.fromkeys(["minute", "min"], 60.0),
    **dict.fromkeys(["second", "sec", "s"], 1.0),
    **{"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9},
}
_NODES = 64  # along each side, of the grid that stands for arrays of every pixel's longitude and latitude


def open_netcdf(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """The variables that have the most pixels."""
    with gdal.open_dataset(path, "netCDF") as whole:
        listed = whole.tags(ns="SUBDATASETS")
        variables = [name.rpartition('":')[2] for key, name in listed.items() if key.endswith("_NAME")]
        variables = variables or [whole.tags(1)["NETCDF_VARNAME"] for _ in whole.indexes[:1]]
    if not variables:
        raise InputError("it holds no variable with rows and columns. Give a file that has an image.")
    datasets = {variable: opened.enter_context(_open_variable(path, variable)) for variable in variables}
    largest = max(datasets.values(), key=lambda dataset: dataset.height * dataset.width)
    bands = [
        each._replace(name=variable if dataset.count == 1 else f"{variable}[{number}]", time=_time(dataset, number))
        for variable, dataset in datasets.items()
        if dataset.shape == largest.shape
        for number, each in enumerate(gdal.bands_of(dataset), 1)
    ]
    source = source_of("NetCDF", bands, band)
    own = datasets.get(source.band_name.partition("[")[0], largest)
    return place(source, locator(own, source.notes) or _through_coordinates(path, own, opened))


def _open_variable(path: Path, variable: str) -> Any:
    """GDAL turns a variable upside down unless its coordinates say otherwise. Without any, it is read as stored."""
    name = f'NETCDF:"{path.absolute()}":{variable}'
    dataset = gdal.open_dataset(name, "netCDF")
    if not dataset.transform.is_identity or "NC_GLOBAL#GDAL" in dataset.tags():
        return dataset
    dataset.close()
    return gdal.open_dataset(name, "netCDF", GDAL_NETCDF_BOTTOMUP="NO")


def _time(dataset: Any, index: int) -> str:
    """The band's place on an axis whose units are CF's, as ``days since 2023-12-31``; empty if there is none."""
    about = dataset.tags()
    for key, value in dataset.tags(index).items():
        units = _TIME_UNITS.fullmatch(about.get(f"{key.removeprefix('NETCDF_DIM_')}#units", "").strip())
        if key.startswith("NETCDF_DIM_") and units:
            with suppress(KeyError, OverflowError, ValueError):
                seconds = float(value) * _SECONDS[units["step"].lower().removesuffix("s") or "s"]
                return f"{_epoch(units['epoch']) + timedelta(seconds=round(seconds, 3)):%Y-%m-%dT%H:%M:%SZ}"
    return ""


def _epoch(text: str) -> datetime:
    """In UTC. CF allows numbers without their leading zeros."""
    padded = re.sub(r"(?<![\d.])(\d)(?!\d)", r"0\1", text.removesuffix("UTC").strip())
    moment = datetime.fromisoformat(re.sub(r" (?=[+-])", "", padded))
    return moment.astimezone(UTC) if moment.tzinfo else moment


def _through_coordinates(path: Path, dataset: Any, opened: ExitStack) -> Locator | None:
    """By the variables that hold each pixel's longitude and latitude, as in a product in the radar's geometry."""
    names = dataset.tags(ns="GEOLOCATION")
    if not {"X_DATASET", "Y_DATASET"} <= set(names) or min(dataset.shape) < 2:
        return None
    variables = [names[key].rpartition('":')[2] for key in ("X_DATASET", "Y_DATASET")]
    lon, lat = (gdal.bands_of(opened.enter_context(_open_variable(path, variable)))[0] for variable in variables)
    if not lon.shape == lat.shape == dataset.shape:
        return None
    rows, columns = (np.unique(np.linspace(0, length - 1, _NODES).astype(int)) for length in dataset.shape)

    def at_nodes(band: Band) -> np.ndarray:
        lines = [band.read(slice(row, row + 1), slice(0, dataset.width))[0, columns] for row in rows.tolist()]
        return np.array(lines, np.float64)

    return through_grid(Grid(columns + 0.5, rows + 0.5, to_directions(at_nodes(lon), at_nodes(lat))))


NETCDF = Format(
    "NetCDF", starts_with(b"CDF\x01", b"CDF\x02", b"CDF\x05"), open_netcdf, (".nc", ".nc4"), is_container=True
)
