"""Associate the detections of one pass with ships: global nearest neighbour association, by a likelihood ratio.

A pair's gain is the log odds that the detection is that ship, against its being a dark one. Distances follow Student's
t, since real errors have long tails. What all the ships of a pass share is fitted, and taken out: an offset of the
georeference, and a shift that goes with velocity, from the radar's geometry or from an error in the time.
"""

from typing import NamedTuple

import numpy as np

from sartorch.io.geo.earth import in_space, metres_between
from sartorch.io.geo.frames import DataFrame
from sartorch.survey.coverage import MOTION
from sartorch.survey.pairs import one_to_one, pairs_within
from sartorch.survey.tracks import Tracks

# Standard errors along each axis.
_OWN_METRES = 60.0
_ANTENNA = 0.25  # of the ship's length: its position is that of its antenna, and not of its middle
_SHARED_METRES = 100.0
# Seconds, which a ship's speed turns into metres: with the radar's geometry, and without.
_OWN_SECONDS = {True: 10.0, False: 20.0}
_SHARED_SECONDS = {True: 10.0, False: 50.0}

_LIMIT = 4.0  # standard errors, own and shared together, beyond which there is no match
_FREEDOM = 4  # degrees of freedom of Student's t
_DARK_DENSITY = 1 / 500e6  # ships a square metre
_NO_SHIP_GAIN = -3.0  # for what seems to be a ghost or a fixed object
_ROUNDS = 4


class Matches(NamedTuple):
    """``M`` pairs of a detection and a ship."""

    detections: np.ndarray
    ships: np.ndarray  #: positions in ``Tracks.mmsi``
    metres: np.ndarray  #: from where the ship should show


def associate(detected: DataFrame, tracks: Tracks, lengths: np.ndarray) -> Matches:
    """Pair distinct objects with ships, one to one.

    Args:
        detected: With ``lon``, ``lat``, the ``seconds`` at which each was imaged, ``length_m``, ``is_no_ship`` and
            ``MOTION``.
        tracks: Of the ships around the pass.
        lengths: The ships' reported lengths, or NaN.
    """
    lon, lat, times, measured = detected[["lon", "lat", "seconds", "length_m"]].to_numpy().T
    azimuth_shifts = detected[MOTION[1:]].to_numpy().reshape(-1, 2, 2)
    has_geometry = bool(np.isfinite(azimuth_shifts).all())
    shared_errors = np.array([_SHARED_METRES, *[_SHARED_SECONDS[has_geometry]] * 2])
    ships, detections = _candidates(in_space(lon, lat), times, tracks)
    fixes = tracks.at(ships, times[detections])
    offsets = metres_between((fixes.lon, fixes.lat), (lon[detections], lat[detections])).T
    if has_geometry:
        offsets -= np.einsum("pij,pj->pi", azimuth_shifts[detections], fixes.velocity)
    size = np.nan_to_num(np.where(np.isnan(lengths[ships]), measured[detections], lengths[ships]), nan=100)
    speed = np.hypot(*fixes.velocity.T)
    own = _OWN_METRES**2 + (_ANTENNA * size) ** 2 + (_OWN_SECONDS[has_geometry] * speed) ** 2 + fixes.error**2
    terms = np.column_stack([np.ones(len(ships)), fixes.velocity]) * shared_errors
    limits = _LIMIT**2 * (own + (terms**2).sum(1))
    other_gains = _length_gains(measured[detections], lengths[ships])
    other_gains += _NO_SHIP_GAIN * detected["is_no_ship"].to_numpy()[detections]

    chosen = np.zeros(0, int)
    for _ in range(_ROUNDS):
        shared, covariance = _shared_error(terms[chosen], offsets[chosen], own[chosen])
        squares = ((offsets - terms @ shared) ** 2).sum(1)
        variances = own + np.einsum("pi,ij,pj->p", terms, covariance, terms)
        gains = _log_density(squares, variances) - np.log(_DARK_DENSITY) + other_gains
        chosen = one_to_one(detections, ships, np.where(squares <= limits, gains, 0))
    return Matches(detections[chosen], ships[chosen], np.hypot(*offsets[chosen].T))


def _candidates(points: np.ndarray, times: np.ndarray, tracks: Tracks) -> tuple[np.ndarray, np.ndarray]:
    """Return the ships and the detections of all pairs that may gain anything, and of some more."""
    ships = np.arange(len(tracks.mmsi))
    first, last = times.min(), times.max()
    fixes = tracks.at(ships, np.full(len(ships), (first + last) / 2))
    seconds = 6 * _SHARED_SECONDS[False] + (last - first)
    reach = 8 * _SHARED_METRES + seconds * np.hypot(*fixes.velocity.T) + _LIMIT * fixes.error + _SHARED_METRES
    # No ship gains anything from further off than where a dark one is as likely, however old its report.
    reach = reach.clip(max=2 / np.sqrt(np.pi * _DARK_DENSITY) + 10 * (last - first))
    return pairs_within(in_space(fixes.lon, fixes.lat), points, reach)


def _shared_error(terms: np.ndarray, offsets: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit the coefficients ``[3, 2]`` of the ``terms`` and their covariance, by robust ridge regression (IRLS).

    With no pairs they are the prior's: zero, and the identity.
    """
    weights = 1 / (variances + (terms**2).sum(1))
    for _ in range(5):
        covariance = np.linalg.inv(np.eye(3) + terms.T @ (weights[:, None] * terms))
        coefficients = covariance @ terms.T @ (weights[:, None] * offsets)
        squares = ((offsets - terms @ coefficients) ** 2).sum(1)
        weights = (_FREEDOM + 2) / (_FREEDOM * variances + squares)
    return coefficients, covariance


def _log_density(squares: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the log density of Student's t on the plane, at these squared distances."""
    return -np.log(2 * np.pi * variances) - (_FREEDOM + 2) / 2 * np.log1p(squares / (_FREEDOM * variances))


def _length_gains(measured: np.ndarray, reported: np.ndarray) -> np.ndarray:
    """Return the log likelihood ratio of a measured length given the reported one, against any up to 300 m.

    One in twenty is far off, as for a tug with its barge or a wrong entry.
    """
    spread = 20 + 0.15 * reported
    density = np.exp(-0.5 * ((measured - reported) / spread) ** 2) / (np.sqrt(2 * np.pi) * spread)
    return np.nan_to_num(np.log(0.95 * 300 * density + 0.05))
