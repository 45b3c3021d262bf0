"""Pair places: those within a distance, the nearest, and the detections that show one object."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain

import numpy as np

from sartorch.survey.assignment import one_to_one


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
