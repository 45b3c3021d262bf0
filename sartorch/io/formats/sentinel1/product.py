"""A product as one scene, whose polarisations are its bands."""

from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from sartorch.errors import InputError
from sartorch.io.band import Band
from sartorch.io.band_names import polarisation_in
from sartorch.io.bands import source_of
from sartorch.io.formats import gdal
from sartorch.io.formats.format import Format
from sartorch.io.formats.sentinel1 import annotation as annotations
from sartorch.io.formats.sentinel1.archive import SAFE_MANIFEST, Archive, is_product_zip, is_sentinel1
from sartorch.io.geo.georeference import locator, place, through_grid
from sartorch.io.geo.grids import Grid
from sartorch.io.source import BandChoice, Source
from sartorch.io.text.xml_files import text_in

_GET_GRD = "Download the GRD product of the same acquisition"


def open_product(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """A GRD or a stripmap SLC, as the root of σ⁰ where the calibration tables are there."""
    archive = Archive(path, opened)
    manifest = archive.xml(SAFE_MANIFEST)
    if manifest is None:
        raise InputError("it does not exist. Check the path.")
    images = _images_by_polarisation(archive, manifest)
    datasets = {name: opened.enter_context(archive.open_image(image)) for name, image in images.items()}
    bands = [_band(name, datasets[name], archive, Path(image).stem) for name, image in images.items()]
    source = source_of("Sentinel-1 SAFE", bands, band)

    listed = {(each.text or "").strip() for each in manifest.iter("transmitterReceiverPolarisation")}
    if band is None and (missing := sorted(listed - set(images))):
        source.notes.append(f"its {' and '.join(missing)} image is missing, and {' and '.join(images)} is read.")
    stem = Path(images[source.band_name]).stem
    if (archive.root / _calibration_name(stem)).is_file():
        source.metadata["calibration"] = "σ⁰"
    else:
        source.notes.append("it has no calibration tables, so its values are read as they are stored.")
    if (annotation := archive.xml(f"annotation/{stem}.xml")) is not None:
        _describe(source, annotation)
    return source if source.locate else place(source, locator(datasets[source.band_name], source.notes))


def _images_by_polarisation(archive: Archive, manifest: Element) -> dict[str, str]:
    """The like polarisation comes first. A product that is not one image of each is refused."""
    names = archive.images()
    kind = text_in(manifest, ".//productType")
    mode = text_in(manifest, ".//instrumentMode/mode")
    has_bursts = any(name.lower().startswith(("iw", "ew"), len("s1a-")) and "-slc-" in name.lower() for name in names)
    if has_bursts or (kind == "SLC" and mode in ("IW", "EW")):
        raise InputError(
            "it is an SLC product in bursts, which overlap and would give targets twice. "
            f"{_GET_GRD}, or join the bursts with SNAP's TOPSAR-Deburst and give its output."
        )
    if kind not in ("", "GRD", "SLC") or mode == "WV":
        raise InputError(f"it is a {mode} {kind} product, which holds no scene. {_GET_GRD}.")
    images = {polarisation_in(name): name for name in names}
    if not images or "" in images or len(images) < len(names):
        raise InputError(
            "its measurement folder lacks one image of each polarisation. Give a whole Sentinel-1 product."
        )
    return dict(sorted(images.items(), key=lambda item: len(set(item[0]))))


def _band(polarisation: str, dataset: Any, archive: Archive, stem: str) -> Band:
    stored = gdal.bands_of(dataset)[0]

    @cache
    def table() -> Grid | None:
        calibration = archive.xml(_calibration_name(stem))
        return None if calibration is None else annotations.sigma_nought_table(calibration)

    def read(rows: slice, columns: slice) -> np.ndarray:
        counts = stored.read(rows, columns)
        values = np.abs(counts) if counts.dtype.kind == "c" else counts.astype(np.float32)
        if (factors := table()) is not None:
            values /= factors.over(np.arange(columns.start, columns.stop), np.arange(rows.start, rows.stop))
        if counts.dtype.kind != "c":
            values[counts == 0] = np.nan  # the border
        return values

    return Band(polarisation, stored.shape, read, "amplitude")


def _calibration_name(stem: str) -> str:
    return f"annotation/calibration/calibration-{stem}.xml"


def _describe(source: Source, annotation: Element) -> None:
    """Add what the annotation has of the time, the spacing, the positions, the geometry and the ghosts."""
    stated_shape = annotations.shape_of(annotation)
    if stated_shape not in (None, source.shape):
        source.notes.append(
            f"its image has {source.shape} pixels and its annotation {stated_shape}. Positions and calibration are "
            "right only if the image was cut from the top left corner."
        )
    if time := annotations.start_time(annotation):
        source.metadata["time"] = time
    if spacing := annotations.ground_spacing(annotation):
        source.metadata["resolution"] = spacing
    if terrain := annotations.positions(annotation):
        place(source, through_grid(terrain))
        source.locate_at_sea = through_grid(annotations.at_sea_level(terrain, annotation))
        source.geometry = annotations.geometry(annotation, source.locate_at_sea)
    source.ghost_offset = annotations.ghost_offset(annotation)


def _itself(folder: Path) -> Path | None:
    """Other missions' products have such a manifest too."""
    manifest = folder / SAFE_MANIFEST
    if not manifest.is_file():
        return None
    with manifest.open("rb") as file:
        return folder if (folder / "measurement").is_dir() or is_sentinel1(file) else None


def _recognises(path: Path, start: bytes) -> bool:
    folder = path.parent if path.name == SAFE_MANIFEST else path
    return bool(_itself(folder)) or (start.startswith(b"PK\x03\x04") and is_product_zip(path))


def _claims(path: Path) -> bool:
    if path.name == SAFE_MANIFEST:
        return bool(_itself(path.parent))
    return path.suffix.lower() == ".zip" and is_product_zip(path)


SAFE = Format("a Sentinel-1 product", _recognises, open_product, claims=_claims, of_folder=_itself)
