"""What a SICD's XML adds to its pixels, through sarkit: the amplitude table, the projection and the ghosts."""

import logging
import math
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.core.runtime.quiet import logging_from
from sartorch.io.band import Band
from sartorch.io.geo.georeference import place
from sartorch.io.source import SPEED_OF_LIGHT, Geometry, GhostOffset, Locator, Source, Viewing

_MISSING_FIELD = (AttributeError, TypeError, ValueError, LookupError, ZeroDivisionError)


def read_description(path: Path) -> Any:
    """The XML as an lxml tree, or None if the NITF is no SICD."""
    import sarkit.sicd

    with path.open("rb") as file, _without_field_complaints():
        try:
            tree = sarkit.sicd.NitfReader(file).metadata.xmltree
        except Exception:  # sarkit refuses other NITFs in more ways than it documents
            return None
    _bring_to_known_version(tree, sorted(sarkit.sicd.VERSION_INFO))
    return tree


def through_amplitude_table(magnitudes: Band, tree: Any) -> Band:
    """The amplitudes that 8-bit magnitudes stand for. Without a table, they are the amplitudes themselves."""
    table = np.arange(256, dtype=np.float32)
    entries = [] if tree is None else tree.findall("{*}ImageData/{*}AmpTable/{*}Amplitude")
    for entry in entries:
        table[int(entry.get("index"))] = float(entry.text)

    def read(rows: slice, columns: slice) -> np.ndarray:
        stored = magnitudes.read(rows, columns)
        return table[stored] if entries else stored

    return Band("", magnitudes.shape, read, "amplitude")


def polarisation_of(tree: Any) -> str:
    """Such as ``VH``."""
    return str(tree.findtext("{*}ImageFormation/{*}TxRcvPolarizationProc", "")).replace(":", "")


def describe(source: Source, tree: Any) -> None:
    """Add the time, the geometry, the projection and where the ghosts lie, as far as the XML has them."""
    source.format = "SICD"
    if time := tree.findtext("{*}Timeline/{*}CollectStart"):
        source.metadata["time"] = f"{time.strip()[: len('2000-01-01T00:00:00')]}Z"
    with suppress(*_MISSING_FIELD):
        source.geometry = _geometry(tree)
    with suppress(*_MISSING_FIELD):
        place(source, _projection(tree))
        source.ghost_offset = _ghost_offset(tree)
    if source.locate is None:
        source.notes.append("its SICD metadata gives no projection, so positions come from its rounded corners.")


def _projection(tree: Any) -> Locator:
    """Onto the surface at the height of the scene's centre point."""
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


def _ghost_offset(tree: Any) -> GhostOffset:
    """``λ R PRF / (2 v sin(cone angle))`` metres along the columns, at the scene's centre point."""
    pulse_rate = _number(tree, "Timeline/IPP/Set/IPPPoly/Coef[@exponent1='1']")
    frequency = sum(_number(tree, f"RadarCollection/TxFrequency/{end}") for end in ("Min", "Max")) / 2
    metres = (
        SPEED_OF_LIGHT / frequency * _number(tree, "SCPCOA/SlantRange") * pulse_rate / (2 * _speed_across_beam(tree))
    )
    columns = metres / _number(tree, "Grid/Col/SS")
    return lambda x, y: (np.full(len(x), columns), np.zeros(len(x)))


def _geometry(tree: Any) -> Geometry:
    """That of the scene's centre point, for all its pixels."""
    to_radar = math.radians(_number(tree, "SCPCOA/AzimAng"))
    east, north = -math.sin(to_radar), -math.cos(to_radar)
    track = [-north, east] if tree.findtext("{*}SCPCOA/{*}SideOfTrack") == "R" else [north, -east]
    range_over_speed = _number(tree, "SCPCOA/SlantRange") / _speed_across_beam(tree)
    values = (
        _number(tree, "SCPCOA/IncidenceAng"),
        _number(tree, "SCPCOA/SCPTime"),
        range_over_speed,
        track,
        [east, north],
    )
    return lambda x, y: Viewing(*(np.multiply.outer(value, np.ones(len(x))) for value in values))


def _speed_across_beam(tree: Any) -> float:
    speed = math.hypot(*(_number(tree, f"SCPCOA/ARPVel/{axis}") for axis in "XYZ"))
    return speed * math.sin(math.radians(_number(tree, "SCPCOA/DopplerConeAng")))


def _number(tree: Any, path: str) -> float:
    return float(tree.findtext("/".join(f"{{*}}{step}" for step in path.split("/"))))


def _bring_to_known_version(tree: Any, known: list[str]) -> None:
    """sarkit knows only some versions. The fields that are used here are the same in the others."""
    namespace = tree.getroot().tag.partition("}")[0].lstrip("{")
    if namespace not in known:
        nearest = next((name for name in known if name > namespace), known[-1])
        for element in tree.iter("{*}*"):
            element.tag = f"{{{nearest}}}{element.tag.rpartition('}')[2]}"


def _without_field_complaints() -> AbstractContextManager[None]:
    """sarkit's NITF parser logs each blank field, of which real files have several."""
    return logging_from("jbpy", logging.CRITICAL)
