"""Values that are known on a coarse rectangular grid over an image, such as positions and calibration factors."""

from typing import NamedTuple

import numpy as np


class Grid(NamedTuple):
    """Between its nodes it is interpolated bilinearly, and beyond them continued."""

    x: np.ndarray  #: ``[columns]``, rising; at least two
    y: np.ndarray  #: ``[rows]``, likewise
    values: np.ndarray  #: ``[rows, columns]``, or ``[rows, columns, D]``

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The values at ``P`` points."""
        column, across = _intervals(self.x, x)
        row, down = _intervals(self.y, y)
        if self.values.ndim == 3:
            across, down = across[:, None], down[:, None]
        upper = _between(self.values[row, column], self.values[row, column + 1], across)
        lower = _between(self.values[row + 1, column], self.values[row + 1, column + 1], across)
        return _between(upper, lower, down)

    def over(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """``[len(y), len(x)]`` in the type of the values, which must be single numbers."""
        column, across = _intervals(self.x, x)
        row, down = _intervals(self.y, y)
        result = np.empty((len(y), len(x)), self.values.dtype)
        for upper in np.unique(row):
            nodes = self.values[upper : upper + 2]
            above, below = _between(nodes[:, column], nodes[:, column + 1], across).astype(result.dtype)
            within = row == upper
            result[within] = _between(above, below, down[within, None].astype(result.dtype))
        return result


def as_grid(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> Grid | None:
    """``P`` points in any order as a grid, or None if they do not fill one."""
    xs, column = np.unique(x, return_inverse=True)
    ys, row = np.unique(y, return_inverse=True)
    nodes = len(xs) * len(ys)
    if min(len(xs), len(ys)) < 2 or nodes != len(np.unique(row * len(xs) + column)):
        return None
    arranged = np.empty((len(ys), len(xs), *values.shape[1:]))
    arranged[row, column] = values
    return Grid(xs, ys, arranged)


def _intervals(nodes: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The node before each place, and what share of the way to the next it lies at."""
    before = np.clip(np.searchsorted(nodes, places) - 1, 0, len(nodes) - 2)
    return before, (places - nodes[before]) / (nodes[before + 1] - nodes[before])


def _between(start: np.ndarray, end: np.ndarray, share: np.ndarray) -> np.ndarray:
    return start + share * (end - start)
