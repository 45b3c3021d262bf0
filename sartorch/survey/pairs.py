"""Pair places one to one: the candidates within a distance, and the best assignment among them."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain

import numpy as np

_BATCH = 4000  # pairs; the solver's time grows with the square of a problem's size, and a call has a fixed cost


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


def one_to_one(first: np.ndarray, second: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Choose the pairs that share no member and gain the most together, and return their positions.

    It is a sparse assignment, on a few connected components at a time. A pair that gains nothing is never taken.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    pairs = np.flatnonzero(gains > 0)
    if len(pairs) == 0:
        return pairs
    rows, columns = (np.unique(members[pairs], return_inverse=True)[1] for members in (first, second))
    ends = rows, rows.max() + 1 + columns
    nodes = ends[1].max() + 1
    _, component_of = connected_components(coo_array((np.ones(len(pairs)), ends), (nodes, nodes)), directed=False)
    components = component_of[rows]
    batches = np.bincount(components).cumsum()[components] // _BATCH
    chosen = [own[_assigned(first[own], second[own], gains[own])] for own in groups(pairs, batches)]
    return np.sort(np.concatenate(chosen))


def _assigned(first: np.ndarray, second: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return which pairs the best assignment takes. Each row has a spare column, which stands for no partner."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    rows, columns = (np.unique(members, return_inverse=True)[1] for members in (first, second))
    spare = np.arange(rows.max() + 1)
    costs = gains.max() + 1 - np.append(gains, np.zeros(len(spare)))
    ends = np.append(rows, spare), np.append(columns, columns.max() + 1 + spare)
    _, partners = min_weight_full_bipartite_matching(csr_array((costs, np.array(ends, np.int32))))
    return partners[rows] == columns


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
