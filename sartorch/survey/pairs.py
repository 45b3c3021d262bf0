"""Pair places: those within a distance, the nearest, the best one to one, and the detections of one object."""

import heapq
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

_NONE = -1


def pairs_within(first: np.ndarray, second: np.ndarray, reach: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of all pairs of a point of ``first`` ``[P, D]`` and one of ``second`` in ``reach``."""
    from scipy.spatial import KDTree

    near = KDTree(second).query_ball_point(first, reach) if len(first) else []
    return np.repeat(np.arange(len(first)), list(map(len, near))), np.fromiter(chain.from_iterable(near), np.int64)


def nearest(points: np.ndarray, others: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances and positions ``[P, count]`` of each point's nearest others.

    Where there are too few others, the distance is infinite and the position is their number.
    """
    from scipy.spatial import KDTree

    return KDTree(others).query(points, range(1, count + 1))


def same_objects(points: np.ndarray, sizes: Sequence[int], metres: float, lengths: np.ndarray) -> np.ndarray:
    """Number the objects, from 0, that several lists of detections show.

    A detection within ``metres`` of an object's mean place, and of about its length, shows that object. Two of one list
    never do.

    Args:
        points: ``[K, 3]``, from ``in_space``.
        sizes: Of the lists, whose points follow one another.
        metres: The greatest distance.
        lengths: ``[K]`` in metres. NaN is like any length.
    """
    from scipy.spatial import KDTree

    tree = KDTree(points)
    object_of = np.full(len(points), -1)
    # Of each object: the sums of its places and lengths, and how many of each there are.
    values = np.column_stack([points, lengths])
    sums, counts = np.zeros((2, len(points), 4))
    known = 0
    # Each new object enters itself with the later detections around it, so that none has to be sought.
    candidates: dict[int, list[int]] = defaultdict(list)
    for rows in consecutive(sizes):
        pairs = [(row, each) for row in rows.tolist() for each in candidates.pop(row, ())]
        own, objects = np.array(pairs, int).reshape(-1, 2).T
        means = sums[objects] / np.where(counts[objects] > 0, counts[objects], np.nan)
        distances = np.linalg.norm(points[own] - means[:, :3], axis=1)
        fits = (distances <= metres) & ~are_unlike(lengths[own], means[:, 3])
        chosen = one_to_one(own, objects, np.where(fits, 1.001 * metres - distances, 0))
        object_of[own[chosen]] = objects[chosen]
        new = rows[object_of[rows] < 0]
        object_of[new] = known + np.arange(len(new))
        for number, around in enumerate(tree.query_ball_point(points[new], 2 * metres, return_sorted=True), known):
            for row in around[bisect_right(around, rows[-1]) :]:
                candidates[row].append(number)
        known += len(new)
        sums[object_of[rows]] += np.nan_to_num(values[rows])
        counts[object_of[rows]] += np.isfinite(values[rows])
    return object_of


def are_unlike(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Tell where two lengths in metres differ by more than two measurements of one object do."""
    return np.maximum(first, second) > 1.4 * np.minimum(first, second) + 35


def groups(values: np.ndarray, keys: np.ndarray) -> list[np.ndarray]:
    """Split values into those of each key, by rising key."""
    order = np.argsort(keys, kind="stable")
    return np.split(values[order], np.flatnonzero(np.diff(keys[order])) + 1) if len(values) else []


def consecutive(sizes: Sequence[int]) -> list[np.ndarray]:
    """Split the positions from 0 into runs of these sizes."""
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


def one_to_one(first: np.ndarray, second: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Choose the pairs that share no member and gain the most together, and return their positions.

    Members are numbered from 0. A pair that gains nothing is never taken. The solution is exact, by shortest
    augmenting paths (the Hungarian method), each of which visits only the rows that compete for a column. SciPy's
    solver takes time with the square of the rows that are linked, which in a crowded pass are all of them.
    """
    pairs = np.flatnonzero(gains > 0)
    pairs = pairs[np.lexsort((-gains[pairs], first[pairs]))]
    assignment = _Assignment(first[pairs], second[pairs], gains[pairs])
    for row in range(len(assignment.pair_of)):
        assignment.add(row)
    return np.sort(pairs[[pair for pair in assignment.pair_of if pair != _NONE]])


class _Move(NamedTuple):
    """A row's change to another pair, or to none, at the end of a chain of such changes."""

    loss: float  #: of the whole chain, at the columns' present prices
    pair: int
    row: int


class _Assignment:
    """The best assignment of the rows that were added so far. The pairs come by row, and then by falling gain.

    Each column has a price, at which no row would rather have another pair than its own. A free column's is zero.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, gains: np.ndarray) -> None:
        self._starts = np.flatnonzero(np.diff(rows, prepend=_NONE, append=_NONE)).tolist()
        self._columns, self._gains = columns.tolist(), gains.tolist()
        self._prices: dict[int, float] = {}
        self._owners: dict[int, int] = {}  # the row that has each column
        self.pair_of = [_NONE] * (len(self._starts) - 1)

    def add(self, new: int) -> None:
        """Take in a row by the chain of moves that loses least."""
        move, reached = self._best_chain(new)
        for column, earlier in reached.items():
            self._prices[column] = self._prices.get(column, 0) + move.loss - earlier.loss
        while True:
            given_up, self.pair_of[move.row] = self.pair_of[move.row], move.pair
            if move.pair != _NONE:
                self._owners[self._columns[move.pair]] = move.row
            if move.row == new:
                return
            move = reached[self._columns[given_up]]

    def _best_chain(self, row: int) -> tuple[_Move, dict[int, _Move]]:
        """Return the best chain's last move, and the move that takes each column on the way, by Dijkstra's search."""
        columns, gains, prices = self._columns, self._gains, self._prices
        reached: dict[int, _Move] = {}
        queue: list[tuple[float, int, int]] = []
        last = _Move(0, _NONE, row)
        loss = 0.0  # if the row is left with no pair
        while True:
            for pair in range(self._starts[row], self._starts[row + 1]):
                if loss - gains[pair] >= last.loss:
                    break
                if columns[pair] not in self._owners:
                    last = _Move(loss - gains[pair], pair, row)
                elif columns[pair] not in reached:
                    heapq.heappush(queue, (loss - gains[pair] + prices.get(columns[pair], 0), pair, row))
            while queue and columns[queue[0][1]] in reached:
                heapq.heappop(queue)
            if not queue or queue[0][0] >= last.loss:
                return last, reached
            move = _Move(*heapq.heappop(queue))
            column = columns[move.pair]
            reached[column], row = move, self._owners[column]
            loss = move.loss + gains[self.pair_of[row]] - prices.get(column, 0)
            last = min(last, _Move(loss, _NONE, row))
