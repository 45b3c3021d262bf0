"""Ohno's classifier: least-cost paths over the U-matrix of a self-organising map."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.core.checks import as_tensor, check_float, check_pair
from sartorch.core.step import Classifier, check_component
from sartorch.errors import InputError
from sartorch.features.lattice import Lattice
from sartorch.features.som import SOM, Constraint

Node = tuple[int, int]  #: a row and a column

# Azimuths count as a sector when their mean resultant length exceeds this. It is 1 for a single direction,
# 0.64 for half a circle and 0 for a whole one.
_SECTOR_CONCENTRATION = 0.5


def cost_fields(field: Tensor, sources: Tensor, torus: bool) -> Tensor:
    """Return every node's least cost to each mask of ``sources``, ``[K, rows, columns]``, by Bellman-Ford.

    A step to one of four neighbours costs the mean of the two nodes' values.
    """
    moves = []
    for dim in (-2, -1):
        step = (field + field.roll(1, dim)) / 2  # the cost between each node and the one before it
        if not torus:
            step.select(dim, 0).fill_(torch.inf)
        moves += [(1, dim, step), (-1, dim, step.roll(-1, dim))]
    cost = torch.where(sources, 0, torch.inf).to(field)
    while True:
        before = cost
        for shift, dim, step in moves * 8:  # several rounds between checks, each of which waits for a GPU
            cost = torch.minimum(cost, cost.roll(shift, dim) + step)
        if torch.equal(cost, before):
            return cost


class Search(NamedTuple):
    """The cheapest path that a search found, its cost, and how many partial paths the search compared."""

    nodes: list[Node]
    cost: float
    compared: int


def a_star(field: Tensor, start: Node, goals: list[Node], torus: bool) -> Search:
    """Find the cheapest path to any goal by A*.

    A step costs as in ``cost_fields``. The heuristic is the least value × the Manhattan distance.
    """
    values = field.tolist()
    rows, columns = field.shape
    least = float(field.min())

    def gap(first: int, second: int, length: int) -> int:
        return min(abs(first - second), length - abs(first - second)) if torus else abs(first - second)

    def heuristic(node: Node) -> float:
        return least * min(gap(node[0], row, rows) + gap(node[1], column, columns) for row, column in goals)

    def neighbours(row: int, column: int) -> list[Node]:
        around = (row + 1, column), (row - 1, column), (row, column + 1), (row, column - 1)
        return [(r % rows, c % columns) for r, c in around if torus or (0 <= r < rows and 0 <= c < columns)]

    ends = set(goals)
    costs = {start: 0.0}
    came_from: dict[Node, Node] = {}
    frontier = [(heuristic(start), 0.0, start)]
    compared = 0
    while True:
        _, cost, node = heapq.heappop(frontier)
        if node in ends:
            break
        if cost > costs[node]:  # a cheaper way here was found after this entry was made
            continue
        for other in neighbours(*node):
            compared += 1
            reached = cost + (values[node[0]][node[1]] + values[other[0]][other[1]]) / 2
            if reached < costs.get(other, math.inf):
                costs[other] = reached
                came_from[other] = node
                heapq.heappush(frontier, (reached + heuristic(other), reached, other))
    path = [node]
    while path[-1] != start:
        path.append(came_from[path[-1]])
    return Search(path[::-1], cost, compared)


class SOMClassifier(Classifier):
    """Self-organising map (SOM) classifier, by path costs over the U-matrix.

    A class's score is minus the least cost from the sample's winner (its best-matching unit) to one of the class's.
    The costs depend on the winner alone, so ``fit`` works them out for every node and ``forward`` looks them up.

    Args:
        som: The map to train; by default 61 × 61.
        constrained: Pin one sample of each class to an anchor, the anchors evenly spread, and keep the class's other
            winners within a growing circle around it. That sample is the one at the middle azimuth where ``fit`` is
            given a sector of azimuths, and else the one nearest the class's mean.
        radius: The circle's first and last radius, as a share of the distance between anchors.
        max_cost_ratio: A node may win a new sample only if its cost to the nearest class is at most this share of that
            to the next. The nodes on the ridges between classes are means of several classes, and so are near to any
            noisy sample without telling its class. With 1 every node may win, as in the paper.
    """

    differentiable = False
    costs: Tensor  # [nodes, classes]
    labels: Tensor  # of the training samples

    def __init__(
        self,
        som: SOM | None = None,
        constrained: bool = True,
        radius: Sequence[float] = (0.1, 0.5),
        max_cost_ratio: float = 0.3,
    ) -> None:
        super().__init__()
        self.som = check_component("som", som or SOM(61), SOM)
        self.constrained = bool(constrained)
        self.radius = check_pair("radius", radius)
        self.max_cost_ratio = check_float("max_cost_ratio", max_cost_ratio, 0, 1, "[]")
        self._declare("costs", "labels")

    def winner(self, x: Tensor) -> Tensor:
        """Return the number of the node that wins each sample of ``x``, ``[N, ...]``, among those off the ridges."""
        rivals = self.max_cost_ratio * self.costs < self.costs.amin(1, keepdim=True)  # with the node's own class
        return self.som.winner(x, rivals.sum(1) <= 1)

    def path(self, sample: Tensor, label: int) -> tuple[list[Node], float]:
        """Return the A* path from a sample's winner to the nearest winner of class number ``label``, and its cost.

        Args:
            sample: One sample, without a batch dimension.
            label: The class's position among the sorted classes, from 0.
        """
        columns = self.som.grid[1]
        batch = self._checked(as_tensor(sample)[None])
        start = divmod(int(self.winner(batch)), columns)
        winners_of_class = self.som.winners[self.labels == label].unique()
        goals = [divmod(node, columns) for node in winners_of_class.tolist()]
        if not goals:
            raise InputError(f"label must be a class's position, 0 to {self.costs.shape[1] - 1}; got {label!r}.")
        nodes, cost, _ = a_star(self.som.umatrix, start, goals, self.som.torus)
        return nodes, cost

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        classes = int(y.max()) + 1
        constraint = self._constraint(x.flatten(1), y, azimuth, classes) if self.constrained else None
        self.som.organise(x, constraint)
        sources = torch.zeros(classes, self.som.umatrix.numel(), dtype=torch.bool, device=x.device)
        sources[y, self.som.winners] = True
        costs = cost_fields(self.som.umatrix, sources.view(classes, *self.som.grid), self.som.torus)
        self.costs = costs.flatten(1).T.contiguous()
        self.labels = y

    def _constraint(self, x: Tensor, y: Tensor, azimuth: Tensor | None, classes: int) -> Constraint:
        """Return the constraint that keeps each sample's winner within the circle around its class's anchor."""
        lattice = Lattice(self.som.grid, self.som.torus, x)
        anchors, spacing = lattice.spread(classes)
        if spacing == 0:
            raise InputError(f"A grid of {list(self.som.grid)} has no room for {classes} class anchors. Enlarge it.")
        to_anchor = lattice.squared_distances(anchors).sqrt()  # [nodes, classes]
        free = x.new_ones(len(x))  # 0 for a pinned sample, whose circle is the anchor alone
        for label in range(classes):
            indices = (y == label).nonzero()[:, 0]
            pinned = _central(x[indices], None if azimuth is None else azimuth[indices])
            free[indices[pinned]] = 0
        first, last = self.radius

        def constrain(done: float, part: slice, distances: Tensor) -> None:
            radius = spacing * (first + (last - first) * done)
            distances.masked_fill_(to_anchor[:, y[part]] > radius * free[part], torch.inf)

        return constrain

    def _forward(self, x: Tensor) -> Tensor:
        return -self.costs[self.winner(x)]


def _central(x: Tensor, azimuth: Tensor | None) -> int:
    """Return the index of the sample at the middle of a sector of azimuths, or else of that nearest the mean."""
    if azimuth is not None:
        radians = azimuth.deg2rad()
        directions = torch.stack([radians.cos(), radians.sin()], 1)
        middle = directions.mean(0)
        if middle.norm() > _SECTOR_CONCENTRATION:  # false for NaN as well
            return int((directions @ middle).argmax())
    return int((x - x.mean(0)).square().sum(1).argmin())
