"""Tell whether a table's ``x`` and ``y`` are pixels or degrees, since a GIS writes places under those names."""

import logging

import numpy as np

from sartorch.errors import InputError
from sartorch.io.geo.earth import in_space
from sartorch.io.geo.frames import DataFrame
from sartorch.io.labels.shapes import CORNERS
from sartorch.io.tables import column_name
from sartorch.survey.pairs import nearest

log = logging.getLogger(__name__)

_MOST_PIXELS = 200_000  # along a side; no image has so many
_SAME_REGION = 20_000  # metres
_ARRAYS = ("the ndarray", "the Tensor")  # which are in pixels by definition


def in_true_units(own: DataFrame, other: DataFrame, given: DataFrame) -> DataFrame:
    """Return the targets ``own``, with degrees moved from ``x`` and ``y`` to ``lon`` and ``lat``.

    Args:
        own: With ``lon``, ``lat``, ``x``, ``y`` and a box's corners, any of which may be NaN.
        other: The same, of what they are compared with.
        given: The table as it was read, whose titles say who wrote it.

    Raises:
        InputError: They may be either, or are metres of a projection that is not named.
    """
    if not _are_on_map(own, other, given):
        return own
    if own["lon"].isna().all():
        log.info("The x and y of %s are taken as longitude and latitude.", given.attrs["source"])
        own = own.assign(lon=own["x"], lat=own["y"])
    return own.assign(**dict.fromkeys(["x", "y", *CORNERS], np.nan))


def _are_on_map(own: DataFrame, other: DataFrame, given: DataFrame) -> bool:
    source, titles = given.attrs["source"], list(map(str, given.columns))
    points, places = own[["x", "y"]].dropna().to_numpy(), other[["lon", "lat"]].dropna().to_numpy()
    is_located = own["lon"].notna().any()
    if len(points) == 0 or not {"x", "xmin"}.intersection(map(column_name, titles)):
        return False
    if np.abs(points).max() > _MOST_PIXELS:
        if not is_located:
            raise InputError(f"The x and y of {source} seem to be metres of a map. Save it as a layer, with its CRS.")
        return True
    if not _may_be_degrees(own):
        return False
    if is_located:
        return bool(np.nanmax(np.abs(own[["x", "y"]].to_numpy() - own[["lon", "lat"]].to_numpy()), initial=0) < 0.1)
    if (
        len(places)
        and (points % 1).any()
        and nearest(in_space(*points.T), in_space(*places.T), 1)[0].min() < _SAME_REGION
    ):
        return True
    if source in _ARRAYS:
        return False
    is_negative = bool((points < -1).any())
    is_of_gis = is_negative or {"X", "Y"} <= set(titles)
    is_fine = is_negative or bool((points % 0.25).any())  # as a pixel's place seldom is
    other_has_pixels = other["x"].notna().any() and (len(places) > 0 or not _may_be_degrees(other))
    if is_of_gis and (not other_has_pixels or (len(places) and is_fine)):
        return True
    if is_fine and (is_of_gis or not other_has_pixels) and len(other):
        raise InputError(
            f"The x and y of {source} may be pixels or degrees. Name them `column` and `row`, or `lon` and `lat`."
        )
    return False


def _may_be_degrees(targets: DataFrame) -> bool:
    """Tell whether all ``x`` and ``y`` lie in the range of degrees, with no box as wide as a pixel."""
    is_beyond = (targets["x"].abs() > 360) | (targets["y"].abs() > 90) | (targets["xmax"] - targets["xmin"] >= 1)
    return not is_beyond.any()
