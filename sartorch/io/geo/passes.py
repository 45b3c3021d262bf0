"""Whether two observations are of one pass of a satellite."""

import numpy as np
from numpy.typing import ArrayLike

PASS_SECONDS = 1800  #: longer than a swath takes, and shorter than an orbit
_DAY = 86_400


def same_pass(first: ArrayLike, second: ArrayLike, have_clocks: ArrayLike) -> np.ndarray:
    """Of times in seconds since 1970. Where not both ``have_clocks``, the day decides. NaN is of no pass.

    >>> same_pass([0, 0], [7200, 7200], [True, False]).tolist()
    [False, True]
    """
    same_day = np.floor(np.divide(first, _DAY)) == np.floor(np.divide(second, _DAY))
    return np.where(have_clocks, np.abs(np.subtract(first, second)) <= PASS_SECONDS, same_day)
