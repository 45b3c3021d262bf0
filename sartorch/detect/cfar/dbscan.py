"""DBSCAN on the pixel grid.

A disc is a stack of row segments, and a running count of marked pixels turns a segment into a range of points. So no
list of neighbours is ever made.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.core.checks import check_float, check_int
from sartorch.core.step import PixelStep
from sartorch.detect.clusters import lowest, positions


class _Grid(NamedTuple):
    """The images, padded so that no disc leaves its own, and laid out as one line. A point is a marked pixel."""

    places: Tensor  # of the points along that line, rising
    points_up_to: Tensor  # for each place, how many points lie at or before it; empty where points are few
    width: int  # of a padded image
    reach: int  # a disc's radius in whole pixels
    spans: list[int]  # how far a disc reaches sideways, in the row of its centre and in each further one


class _Cores(NamedTuple):
    """The points with enough neighbours."""

    places: Tensor
    among_first: Tensor  # at n, how many of the first n points are cores


def cluster_pixels(marked: Tensor, eps: float, min_samples: int) -> tuple[Tensor, Tensor]:
    """Cluster ``[N, H, W]`` booleans. Return the clustered pixels as rows ``(image, y, x)``, and labels from 0."""
    points = marked.nonzero()
    labels = cluster_points(points, list(marked.shape), eps, min_samples)
    if min_samples <= 1:  # there is no noise
        return points, labels
    clustered = positions(labels >= 0)
    return _at(points, clustered), _at(labels, clustered)


def cluster_points(points: Tensor, shape: list[int], eps: float, min_samples: int) -> Tensor:
    """Return each point's label, or -1 for noise. The points are rising rows ``(image, y, x)`` within ``shape``."""
    grid = _lay_out(points, shape, eps)
    places = grid.places
    sparse = _sparse_points(grid, min_samples)
    is_core = torch.ones_like(places).index_fill_(0, sparse, 0)
    cores = _Cores(places[positions(is_core > 0)], _after_zero(is_core.cumsum(0)))
    if cores.places.numel() == 0:
        return torch.full_like(places, -1)
    core_labels = _label_cores(grid, cores)
    latest_core = (cores.among_first[1:] - 1).clamp_min(0)  # for a core, that is itself
    labels = core_labels[latest_core]
    if sparse.numel() > 0:
        labels[sparse] = _label_borders(grid, cores, core_labels, places[sparse])
    return labels


def _lay_out(points: Tensor, shape: list[int], eps: float) -> _Grid:
    rounding = 1e-9  # keeps a pixel that lies exactly on the circle inside it
    reach = int(eps)
    spans = [int(math.sqrt(eps * eps - row * row) + rounding) for row in range(reach + 1)]
    count, height, width = shape[0], shape[1] + 2 * reach + 2, shape[2] + 2 * reach + 1
    places = (points[:, 0] * height + points[:, 1] + reach + 1) * width + points[:, 2] + reach + 1
    counts = places.new_empty(0, dtype=torch.int32)
    if 50 * reach * len(places) > count * height * width:  # or a binary search for each is faster than the table
        counts = counts.new_zeros([count * height * width]).index_fill_(0, places, 1).cumsum_(0)
    return _Grid(places, counts, width, reach, spans)


def _points_up_to(grid: _Grid, places: Tensor) -> Tensor:
    """Return how many points lie at or before each of ``places``."""
    if grid.points_up_to.numel() == 0:
        return torch.searchsorted(grid.places, places, right=True)
    return _at(grid.points_up_to, places)


def _sparse_points(grid: _Grid, min_samples: int) -> Tensor:
    """Return the numbers of the points that have fewer than ``min_samples`` in their disc."""
    if min_samples <= 1:
        return grid.places.new_zeros([0])
    unsure = torch.arange(len(grid.places), device=grid.places.device)
    neighbours = torch.zeros_like(unsure)
    rows = [0]  # nearest first: most points are decided after a few
    for distance in range(1, grid.reach + 1):
        rows += [-distance, distance]
    for row in rows:
        if unsure.numel() > 0:
            middle = _at(grid.places, unsure) + row * grid.width
            span = grid.spans[abs(row)]
            neighbours = neighbours + _points_up_to(grid, middle + span) - _points_up_to(grid, middle - span - 1)
            too_few = positions(neighbours < min_samples)
            unsure = _at(unsure, too_few)
            neighbours = _at(neighbours, too_few)
    return unsure


def _cores_up_to(grid: _Grid, cores: _Cores, places: Tensor) -> Tensor:
    """Return how many cores lie at or before each of ``places``, flattened."""
    return _at(cores.among_first, _points_up_to(grid, places.flatten()))


def _label_cores(grid: _Grid, cores: _Cores) -> Tensor:
    """Return each core's cluster, numbered in the order of their first cores.

    Along a row, cores within reach of the next form a chain, and adjacent ones a run. A run sees one segment in each
    row below it, and its chain is joined to every chain that the segment meets.
    """
    segments_at_once = 1 << 20  # a bound on memory
    device = cores.places.device
    gaps = cores.places[1:] - cores.places[:-1]
    chains = _after_zero((gaps > grid.reach).cumsum(0))  # of each core
    parents = torch.arange(int(chains[-1]) + 1, device=device)

    breaks = positions(gaps > 1)
    run_starts = _after_zero(breaks + 1)
    run_ends = torch.cat([breaks, breaks.new_full([1], len(cores.places) - 1)])
    lefts = cores.places[run_starts]
    rights = cores.places[run_ends]
    run_chains = chains[run_starts]

    drops = torch.arange(grid.reach + 1, device=device) * grid.width  # along the line, to each row below
    spans = torch.tensor(grid.spans, device=device)
    rows_at_once = max(1, segments_at_once // len(lefts))
    for row in range(1, grid.reach + 1, rows_at_once):
        drop = drops[row : row + rows_at_once, None]
        span = spans[row : row + rows_at_once, None]
        first_core = _cores_up_to(grid, cores, lefts + (drop - span - 1))
        end_core = _cores_up_to(grid, cores, rights + (drop + span))
        occupied = positions(end_core > first_core)
        own_chain = _at(run_chains, occupied % len(run_chains))
        first_chain = _at(chains, _at(first_core, occupied))
        last_chain = _at(chains, _at(end_core, occupied) - 1)
        linked = _linked_to_next(first_chain, last_chain, len(parents))
        parents = _join(parents, torch.cat([own_chain, linked]), torch.cat([first_chain, linked + 1]))

    is_root = parents == torch.arange(len(parents), device=device)
    root_labels = is_root.cumsum(0) - 1
    return root_labels[parents][chains]


def _linked_to_next(firsts: Tensor, lasts: Tensor, count: int) -> Tensor:
    """Return the chains that share a segment with the next, given the first and last that each segment meets."""
    several = positions(lasts > firsts)
    ones = torch.ones_like(several)
    changes = firsts.new_zeros(count)
    changes.index_add_(0, firsts[several], ones)
    changes.index_add_(0, lasts[several], -ones)
    return positions(changes.cumsum(0) > 0)


def _label_borders(grid: _Grid, cores: _Cores, core_labels: Tensor, places: Tensor) -> Tensor:
    """Return for each point that is no core the cluster of the first core in reach, or -1 for noise."""
    rows = torch.arange(-grid.reach, grid.reach + 1, device=places.device)
    spans = torch.tensor(grid.spans, device=places.device)[rows.abs()]
    middles = places[:, None] + rows * grid.width
    first_core = _cores_up_to(grid, cores, middles - spans - 1).view_as(middles)
    end_core = _cores_up_to(grid, cores, middles + spans).view_as(middles)
    no_core = len(core_labels)
    reached = torch.where(end_core > first_core, first_core, no_core).amin(1)
    return torch.cat([core_labels, core_labels.new_full([1], -1)])[reached]


def _join(parent: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Merge the sets of each ``a`` and ``b``. Before and after, every element points at its set's lowest."""
    while a.numel() > 0:
        a = _at(parent, a)
        b = _at(parent, b)
        apart = positions(a != b)
        a = _at(a, apart)
        b = _at(b, apart)
        parent = parent.scatter_reduce(0, torch.maximum(a, b), torch.minimum(a, b), "amin")
        grandparent = _at(parent, parent)
        while not torch.equal(grandparent, parent):
            parent = grandparent
            grandparent = _at(parent, parent)
    return parent


def _at(values: Tensor, index: Tensor) -> Tensor:
    """Return ``values[index]``, at a third of the cost."""
    return values.index_select(0, index)


def _after_zero(values: Tensor) -> Tensor:
    return torch.cat([values.new_zeros(1), values])


class DBSCAN(PixelStep):
    """DBSCAN of each image's non-zero pixels: ``[N, H, W]`` to cluster numbers from 0, and -1 for noise and the rest.

    The result is scikit-learn's, except for which cluster takes a border point that two can reach. Memory is linear
    in the pixels.

    Args:
        eps: The radius of a pixel's neighbourhood.
        min_samples: Pixels in a neighbourhood, itself included, that make a core point.

    >>> DBSCAN(1, 2)(torch.tensor([[[1, 1, 0, 1, 0, 1, 1]]]))
    tensor([[[ 0.,  0., -1., -1., -1.,  1.,  1.]]])
    """

    differentiable = False
    reads_values = True

    def __init__(self, eps: float = 10.0, min_samples: int = 3) -> None:
        super().__init__()
        self.eps = check_float("eps", eps, 1, 256, "[]")
        self.min_samples = check_int("min_samples", min_samples)

    def _forward(self, x: Tensor) -> Tensor:
        pixels, labels = cluster_pixels(x > 0, self.eps, self.min_samples)
        images, rows, columns = pixels.unbind(1)
        first_labels = lowest(labels, images, x.shape[0])
        out = x.new_full(x.shape, -1)
        out[images, rows, columns] = (labels - first_labels[images]).to(x.dtype)
        return out
