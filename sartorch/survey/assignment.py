"""The sparse assignment problem, solved exactly by shortest augmenting paths (the Hungarian method).

SciPy's solver takes time with the square of the rows that are linked, which in a crowded pass are all of them. Here
each search visits only the rows that compete for a column.
"""

import heapq
from typing import NamedTuple

import numpy as np

_NONE = -1


def one_to_one(first: np.ndarray, second: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Choose the pairs that share no member and gain the most together, and return their positions.

    Members are numbered from 0. A pair that gains nothing is never taken.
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
