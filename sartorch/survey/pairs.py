"""Pair places one to one: the candidates within a distance, and the best assignment among them."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from sartorch.io.geo.earth import in_space


def pairs_within(first: np.ndarray, second: np.ndarray, reach: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of all pairs of a point of ``first`` ``[P, D]`` and one of ``second`` in ``reach``."""
    from scipy.spatial import KDTree

    near = KDTree(second).query_ball_point(first, reach) if len(first) else []
    return np.repeat(np.arange(len(first)), list(map(len, near))), np.fromiter(chain.from_iterable(near), np.int64)


def one_to_one(first: np.ndarray, second: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Choose the pairs that share no member and gain the most together, and return their positions.

    It is the Hungarian method, on each connected component by itself. A pair that gains nothing is never taken.
    """
    from scipy.optimize import linear_sum_assignment
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    pairs = np.flatnonzero(gains > 0)
    if len(pairs) == 0:
        return pairs
    ends = first[pairs], first.max() + 1 + second[pairs]
    nodes = ends[1].max() + 1
    _, component_of = connected_components(coo_array((np.ones(len(pairs)), ends), (nodes, nodes)), directed=False)
    components = component_of[ends[0]]
    is_alone = np.bincount(components)[components] == 1
    chosen = [pairs[is_alone]]
    for own in _groups(pairs[~is_alone], components[~is_alone]):
        rows, columns = (np.unique(members[own], return_inverse=True)[1] for members in (first, second))
        pair_at = np.full((rows.max() + 1, columns.max() + 1), -1)
        pair_at[rows, columns] = own
        best = pair_at[linear_sum_assignment(np.where(pair_at >= 0, gains[pair_at], 0), maximize=True)]
        chosen.append(best[best >= 0])
    return np.sort(np.concatenate(chosen))


def nearest_one_to_one(first: np.ndarray, second: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Pair points one to one within ``reach``, and return their positions in ``first`` and in ``second``."""
    own, others = pairs_within(first, second, reach)
    chosen = one_to_one(own, others, 1.001 * reach - np.linalg.norm(first[own] - second[others], axis=1))
    return own[chosen], others[chosen]


def same_objects(lists: Sequence[tuple[np.ndarray, np.ndarray]], metres: float) -> list[np.ndarray]:
    """Number the objects, from 0, that several lists of longitudes and latitudes show.

    Places within ``metres`` of an object's mean place show that object, but never two of one list.
    """
    total = sum(len(lon) for lon, _ in lists)
    sums = np.zeros((total, 3))
    counts = np.zeros(total)
    known = 0
    numbers = []
    for lon, lat in lists:
        points = in_space(lon, lat)
        own = np.full(len(points), -1)
        if known and len(points):
            means = sums[:known] / counts[:known, None]
            nearby = np.flatnonzero(((means >= points.min(0) - metres) & (means <= points.max(0) + metres)).all(1))
            paired, partners = nearest_one_to_one(points, means[nearby], metres)
            own[paired] = nearby[partners]
        is_new = own < 0
        own[is_new] = known + np.arange(is_new.sum())
        known += int(is_new.sum())
        sums[own] += points
        counts[own] += 1
        numbers.append(own)
    return numbers


def _groups(values: np.ndarray, keys: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(keys, kind="stable")
    return np.split(values[order], np.flatnonzero(np.diff(keys[order])) + 1) if len(values) else []
