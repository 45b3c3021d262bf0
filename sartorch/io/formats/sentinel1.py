"""Sentinel-1 products in the SAFE format, as a folder or as the zip that they are delivered in."""

import math
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path, PurePosixPath
from typing import IO, Any
from xml.etree.ElementTree import Element

import numpy as np

from sartorch.errors import InputError
from sartorch.io.bands import Band, polarisation_in, source_of
from sartorch.io.formats import gdal
from sartorch.io.geo.earth import from_directions, metres_between, to_directions
from sartorch.io.geo.georeference import Grid, as_grid, ground_steps, locator, place, through_grid
from sartorch.io.source import SPEED_OF_LIGHT, BandChoice, Format, Geometry, GhostOffset, Locator, Source, Viewing
from sartorch.io.text import MAX_TEXT_BYTES, number_in, numbers_in, parse_xml, text_in

SAFE_MANIFEST = "manifest.safe"

_GET_GRD = "Download the GRD product of the same acquisition"

_IMAGE = "imageAnnotation/imageInformation"
_USUAL_SPEED = 7590.0  # metres a second, over the turning Earth
_MAX_NODES = 10_000_000  # of a calibration table; a product's has about 20,000


class _Archive:
    """A product's files, by their paths within its folder or its zip. A zip is never unpacked."""

    def __init__(self, path: Path, opened: ExitStack) -> None:
        if path.name == SAFE_MANIFEST:
            path = path.parent
        self.path = path
        self.opened = opened
        self.zip = None if path.is_dir() else opened.enter_context(zipfile.ZipFile(path))
        self.inner = _product_in(self.zip) if self.zip else PurePosixPath()  # the product's folder within a zip
        self.root = zipfile.Path(self.zip).joinpath(*self.inner.parts) if self.zip else path

    def images(self) -> list[str]:
        """Return the sorted names of the images in ``measurement``."""
        folder = self.root / "measurement"
        names = [file.name for file in folder.iterdir()] if folder.is_dir() else []
        return sorted(name for name in names if name.lower().endswith((".tiff", ".tif")) and not name.startswith("."))

    def xml(self, name: str) -> Element | None:
        """Parse one of the product's XML files; None if it is not there."""
        file = self.root / name
        if not file.is_file():
            return None
        with file.open("rb") as stream:
            return parse_xml(stream.read(MAX_TEXT_BYTES + 1), name)

    def open_image(self, name: str) -> Any:
        """Open one of the ``images`` as a rasterio dataset."""
        if self.zip is None:
            return self.opened.enter_context(gdal.open_dataset(self.path / "measurement" / name, "GTiff"))
        within = f"/vsizip/{{{self.path.absolute()}}}/{self.inner / 'measurement' / name}"
        # An empty listing keeps GDAL from opening what lies beside the image.
        return self.opened.enter_context(gdal.open_dataset(within, "GTiff", GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"))

    def reader(self, name: str, dataset: Any) -> Callable[[slice, slice], np.ndarray]:
        """Return the quickest function that reads a window of one of the ``images``."""
        from sartorch.io.formats.inflating import DeflatedRows, has_plain_rows

        member = self.zip and self.zip.getinfo(str(self.inner / "measurement" / name))
        if member and has_plain_rows(dataset, member):
            return DeflatedRows(dataset, self.path, member, self.opened).read
        return gdal.bands_of(dataset)[0].read


def _product_in(archive: zipfile.ZipFile) -> PurePosixPath:
    manifests = _manifests_in(archive)
    if len(manifests) != 1:
        content = f"{len(manifests)} products" if manifests else f"no Sentinel-1 product with its {SAFE_MANIFEST}"
        raise InputError(f"it is a zip that holds {content}. Unpack it, and give the folder.")
    return manifests[0].parent


def _is_product_zip(path: Path) -> bool:
    """Return whether a zip is meant as a Sentinel-1 product. One that is named so counts even if it is damaged."""
    if path.name.startswith("S1"):
        return True
    try:
        with zipfile.ZipFile(path) as archive:
            return bool(_manifests_in(archive))
    except (OSError, zipfile.BadZipFile):
        return False


def _manifests_in(archive: zipfile.ZipFile) -> list[PurePosixPath]:
    """Return the manifest of each Sentinel-1 product in a zip."""
    names = list(map(PurePosixPath, archive.namelist()))
    with_images = {name.parent.parent for name in names if name.parent.name == "measurement"}
    manifests = []
    for name in names:
        if name.name == SAFE_MANIFEST:
            with archive.open(str(name)) as file:
                manifests += [name] if name.parent in with_images or _is_sentinel1(file) else []
    return manifests


def _is_sentinel1(manifest: IO[bytes]) -> bool:
    """Return whether a manifest names Sentinel-1, as its namespaces do."""
    return b"sentinel-1" in manifest.read(1 << 16).lower()


def open_product(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Open a GRD or a stripmap SLC with its polarisations as bands: the root of σ⁰, if it has calibration tables."""
    archive = _Archive(path, opened)
    manifest = archive.xml(SAFE_MANIFEST)
    if manifest is None:
        raise InputError("it does not exist. Check the path.")
    images = _images_by_polarisation(archive, manifest)
    datasets = {name: archive.open_image(image) for name, image in images.items()}
    bands = [_band(name, datasets[name], archive, image) for name, image in images.items()]
    source = source_of("Sentinel-1 SAFE", bands, band)
    source.is_standard = True

    listed = {(each.text or "").strip() for each in manifest.iter("transmitterReceiverPolarisation")}
    if band is None and (missing := sorted(listed - set(images))):
        source.notes.append(f"its {' and '.join(missing)} image is missing, and {' and '.join(images)} is read.")
    stem = Path(images[source.band_name]).stem
    if (archive.root / _calibration_name(stem)).is_file():
        source.metadata["calibration"] = "σ⁰"
    else:
        source.notes.append("it has no calibration tables, so its values are read as they are stored.")
    if (annotation := archive.xml(f"annotation/{stem}.xml")) is not None:
        is_cut = _shape_of(annotation) not in (None, source.shape)
        _describe(source, annotation, own=locator(datasets[source.band_name], []) if is_cut else None)
    return source if source.locate else place(source, locator(datasets[source.band_name], source.notes))


def _images_by_polarisation(archive: _Archive, manifest: Element) -> dict[str, str]:
    """Return each polarisation's image, the co-polarised first, and refuse a product that is not one of each."""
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


def _band(polarisation: str, dataset: Any, archive: _Archive, image: str) -> Band:
    reader = cache(partial(archive.reader, image, dataset))
    table = cache(lambda: _sigma_nought_table(archive.xml(_calibration_name(Path(image).stem))))

    def read(rows: slice, columns: slice) -> np.ndarray:
        counts = reader()(rows, columns)
        values = np.abs(counts) if counts.dtype.kind == "c" else counts.astype(np.float32)
        if (factors := table()) is not None:
            values /= factors.over(np.arange(columns.start, columns.stop), np.arange(rows.start, rows.stop))
        if counts.dtype.kind != "c":
            values[counts == 0] = np.nan  # the border
        return values

    return Band(polarisation, dataset.shape, read, "amplitude")


def _calibration_name(stem: str) -> str:
    return f"annotation/calibration/calibration-{stem}.xml"


def _describe(source: Source, annotation: Element, own: Locator | None) -> None:
    """Add the annotation's time, spacing, positions, geometry and azimuth ambiguities to a source, if it has them.

    An image that was cut is placed by its ``own`` control points, which moved with its pixels.
    """
    stated_shape = _shape_of(annotation)
    if stated_shape not in (None, source.shape) and own is None:
        source.notes.append(
            f"its image has {source.shape} pixels and its annotation {stated_shape}. Positions and calibration are "
            "right only if the image was cut from the top left corner."
        )
    if time := _start_time(annotation):
        source.metadata["time"] = time
    if spacing := _ground_spacing(annotation):
        source.metadata["resolution"] = spacing
    if own is not None:
        place(source, own)
    elif terrain := _positions(annotation):
        place(source, through_grid(terrain))
        source.locate_at_sea = through_grid(_at_sea_level(terrain, annotation))
        source.geometry = _geometry(annotation, source.locate_at_sea)
    source.ghost_offset = _ghost_offset(annotation)


def _product_folder(folder: Path) -> Path | None:
    """Return a folder if it is a Sentinel-1 product, and else None. Other missions have such a manifest too."""
    manifest = folder / SAFE_MANIFEST
    if not manifest.is_file():
        return None
    with manifest.open("rb") as file:
        return folder if (folder / "measurement").is_dir() or _is_sentinel1(file) else None


def _recognises(path: Path, start: bytes) -> bool:
    folder = path.parent if path.name == SAFE_MANIFEST else path
    may_be_folder = not start or folder is not path  # asking the disk about every chip would slow their reading
    return bool(may_be_folder and _product_folder(folder)) or (
        start.startswith(b"PK\x03\x04") and _is_product_zip(path)
    )


def _claims(path: Path) -> bool:
    if path.name == SAFE_MANIFEST:
        return bool(_product_folder(path.parent))
    return path.suffix.lower() == ".zip" and _is_product_zip(path)


SAFE = Format("a Sentinel-1 product", _recognises, open_product, claims=_claims, of_folder=_product_folder)


def _shape_of(annotation: Element) -> tuple[int, ...] | None:
    """Return the rows and columns that an annotation gives, if it does."""
    if annotation.find(_IMAGE) is None:
        return None
    return tuple(int(number_in(annotation, f"{_IMAGE}/{name}")) for name in ("numberOfLines", "numberOfSamples"))


def _start_time(annotation: Element) -> str:
    """Return the start in UTC, to the second; empty if the annotation gives none."""
    time = text_in(annotation, "adsHeader/startTime").partition(".")[0]
    return time and f"{time}Z"


def _ground_spacing(annotation: Element) -> tuple[float, float] | None:
    """Return the metres of a row and a column, if the columns are in ground range."""
    if text_in(annotation, "generalAnnotation/productInformation/projection") != "Ground Range":
        return None
    return number_in(annotation, f"{_IMAGE}/azimuthPixelSpacing"), number_in(annotation, f"{_IMAGE}/rangePixelSpacing")


def _positions(annotation: Element) -> Grid | None:
    """Return the grid of where pixels lie on the terrain, as unit vectors from the Earth's centre."""
    grid = _geolocation(annotation, "longitude", "latitude")
    return grid and grid._replace(values=to_directions(*np.moveaxis(grid.values, -1, 0)))


def _at_sea_level(terrain: Grid, annotation: Element) -> Grid:
    """Return the grid of where pixels would lie if all were sea.

    A node at the height ``h`` has the range of a point on the sea ``h / tan(incidence)`` nearer to the radar. The nodes
    are over 10 km apart, so one on a hill would move the ships off its coast by hundreds of metres.
    """
    slopes = _geolocation(annotation, "height", "incidenceAngle")
    if slopes is None:
        return terrain
    heights, incidences = np.moveaxis(slopes.values, -1, 0)
    away = np.gradient(terrain.values, axis=1)  # from the radar, as the columns run
    step_metres = np.hypot(*metres_between(from_directions(terrain.values), from_directions(terrain.values + away)))
    steps = heights / np.tan(np.radians(incidences)) / step_metres
    return terrain._replace(values=terrain.values - steps[..., None] * away)


def _ghost_offset(annotation: Element) -> GhostOffset | None:
    """Return the offset of azimuth ambiguities: ``PRF / |azimuth FM rate|`` seconds, with each sub-swath's own PRF."""
    range_times = _geolocation(annotation, "slantRangeTime")
    fm_rates = annotation.findall("generalAnnotation/azimuthFmRateList/azimuthFmRate[azimuthFmRatePolynomial]")
    pulse_rates = {text_in(each, "swath"): number_in(each, "prf") for each in annotation.iter("downlinkInformation")}
    if range_times is None or not fm_rates or not pulse_rates:
        return None
    fm_rate = fm_rates[len(fm_rates) // 2]  # it changes by less than 0.1% along a product
    polynomial = np.polynomial.Polynomial(numbers_in(fm_rate, "azimuthFmRatePolynomial"))
    origin = number_in(fm_rate, "t0")
    line_seconds = number_in(annotation, f"{_IMAGE}/azimuthTimeInterval")
    swath_starts = sorted(
        (number_in(swath, "swathBoundsList/swathBounds/firstRangeSample"), pulse_rates[text_in(swath, "swath")])
        for swath in annotation.iter("swathMerge")
    )
    starts, rates = np.array(swath_starts or [(0.0, next(iter(pulse_rates.values())))]).T

    def offset(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pulse_rate = rates[np.maximum(0, np.searchsorted(starts, x, side="right") - 1)]
        seconds = pulse_rate / np.abs(polynomial(range_times.at(x, y)[:, 0] - origin))
        return np.zeros(len(x)), seconds / line_seconds

    return offset


def _geometry(annotation: Element, locate: Locator) -> Geometry | None:
    """Return the viewing geometry. The rows run along the track, and the columns away from the radar."""
    looks = _geolocation(annotation, "incidenceAngle", "slantRangeTime")
    if looks is None or annotation.find(f"{_IMAGE}/azimuthTimeInterval") is None:
        return None
    line_seconds = number_in(annotation, f"{_IMAGE}/azimuthTimeInterval")
    first_delay = float("0." + text_in(annotation, "adsHeader/startTime").partition(".")[2].rstrip("Z"))
    speed = _USUAL_SPEED
    if (velocity := annotation.find("generalAnnotation/orbitList/orbit/velocity")) is not None:
        speed = math.hypot(*(number_in(velocity, axis) for axis in "xyz"))

    def viewing(x: np.ndarray, y: np.ndarray) -> Viewing:
        incidence, range_time = looks.at(x, y).T
        away, track = (step / np.hypot(*step) for step in ground_steps(locate, x, y))
        return Viewing(incidence, first_delay + line_seconds * y, SPEED_OF_LIGHT * range_time / 2 / speed, track, away)

    return viewing


def _sigma_nought_table(calibration: Element | None) -> Grid | None:
    """Return the grid, by line and pixel, of what a stored value is divided by to give the root of σ⁰."""
    if calibration is None:
        return None
    vectors = list(calibration.iter("calibrationVector"))
    lines = np.array([number_in(vector, "line") for vector in vectors])
    tables = [(numbers_in(vector, "pixel"), numbers_in(vector, "sigmaNought")) for vector in vectors]
    is_whole = all(len(pixels) == len(factors) > 1 and (factors > 0).all() for pixels, factors in tables)
    if len(vectors) < 2 or not is_whole or (np.diff(lines) <= 0).any():
        raise InputError("its calibration table is incomplete. Download the product again.")
    columns = np.unique(np.concatenate([pixels for pixels, _ in tables]))
    if len(lines) * len(columns) > _MAX_NODES:
        raise InputError(f"its calibration table has over the limit of {_MAX_NODES:,} nodes. Download it again.")
    return Grid(columns, lines, np.array([np.interp(columns, *table) for table in tables], np.float32))


def _geolocation(annotation: Element, *fields: str) -> Grid | None:
    """Return these fields of the geolocation grid by x and y. Its own lines and pixels count centres from 0."""
    points = list(annotation.iter("geolocationGridPoint"))
    if not points or any(points[0].find(field) is None for field in fields):
        return None
    table = np.array([[number_in(point, field) for field in ("pixel", "line", *fields)] for point in points])
    grid = as_grid(table[:, 0] + 0.5, table[:, 1] + 0.5, table[:, 2:])
    if grid is None:
        raise InputError("its geolocation grid is incomplete. Download the product again.")
    return grid
