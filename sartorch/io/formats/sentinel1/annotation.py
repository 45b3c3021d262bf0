"""What a product's annotation and calibration files say of its pixels. Their lines and pixels count centres from 0."""

import math
from xml.etree.ElementTree import Element

import numpy as np

from sartorch.errors import InputError
from sartorch.io.geo.earth import from_directions, metres_between, to_directions
from sartorch.io.geo.georeference import ground_steps
from sartorch.io.geo.grids import Grid, as_grid
from sartorch.io.source import SPEED_OF_LIGHT, Geometry, GhostOffset, Locator, Viewing
from sartorch.io.text.xml_files import number_in, numbers_in, text_in

_IMAGE = "imageAnnotation/imageInformation"
_USUAL_SPEED = 7590.0  # metres a second, over the turning Earth
_MOST_NODES = 10_000_000  # of a calibration table; a product's has about 20,000


def shape_of(annotation: Element) -> tuple[int, ...] | None:
    """Its rows and columns, if it gives them."""
    if annotation.find(_IMAGE) is None:
        return None
    return tuple(int(number_in(annotation, f"{_IMAGE}/{name}")) for name in ("numberOfLines", "numberOfSamples"))


def start_time(annotation: Element) -> str:
    """In UTC, to the second; empty if it gives none."""
    time = text_in(annotation, "adsHeader/startTime").partition(".")[0]
    return time and f"{time}Z"


def ground_spacing(annotation: Element) -> tuple[float, float] | None:
    """Metres a row and a column, where the columns are in ground range."""
    if text_in(annotation, "generalAnnotation/productInformation/projection") != "Ground Range":
        return None
    return number_in(annotation, f"{_IMAGE}/azimuthPixelSpacing"), number_in(annotation, f"{_IMAGE}/rangePixelSpacing")


def positions(annotation: Element) -> Grid | None:
    """Where the pixels lie on the terrain, as ``earth.to_directions``."""
    grid = _geolocation(annotation, "longitude", "latitude")
    return grid and grid._replace(values=to_directions(*np.moveaxis(grid.values, -1, 0)))


def at_sea_level(terrain: Grid, annotation: Element) -> Grid:
    """Where the pixels would lie if all were sea.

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


def ghost_offset(annotation: Element) -> GhostOffset | None:
    """An ambiguity lies ``PRF / |azimuth FM rate|`` seconds along the track. Each sub-swath has its own PRF."""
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


def geometry(annotation: Element, locate: Locator) -> Geometry | None:
    """The rows run along the track, and the columns away from the radar."""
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


def sigma_nought_table(calibration: Element) -> Grid:
    """By line and pixel: what a stored value is divided by, to give the root of σ⁰."""
    vectors = list(calibration.iter("calibrationVector"))
    lines = np.array([number_in(vector, "line") for vector in vectors])
    tables = [(numbers_in(vector, "pixel"), numbers_in(vector, "sigmaNought")) for vector in vectors]
    is_whole = all(len(pixels) == len(factors) > 1 and (factors > 0).all() for pixels, factors in tables)
    if len(vectors) < 2 or not is_whole or (np.diff(lines) <= 0).any():
        raise InputError("its calibration table is incomplete. Download the product again.")
    columns = np.unique(np.concatenate([pixels for pixels, _ in tables]))
    if len(lines) * len(columns) > _MOST_NODES:
        raise InputError(f"its calibration table has over the limit of {_MOST_NODES:,} nodes. Download it again.")
    return Grid(columns, lines, np.array([np.interp(columns, *table) for table in tables], np.float32))


def _geolocation(annotation: Element, *fields: str) -> Grid | None:
    """These fields of the geolocation grid, by x and y."""
    points = list(annotation.iter("geolocationGridPoint"))
    if not points or any(points[0].find(field) is None for field in fields):
        return None
    table = np.array([[number_in(point, field) for field in ("pixel", "line", *fields)] for point in points])
    grid = as_grid(table[:, 0] + 0.5, table[:, 1] + 0.5, table[:, 2:])
    if grid is None:
        raise InputError("its geolocation grid is incomplete. Download the product again.")
    return grid
