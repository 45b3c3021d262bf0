"""Least-cost paths over a U-matrix. A step to one of four neighbours costs the mean of the two nodes' values."""

import heapq
import math
from collections.abc import Iterator

import torch
from torch import Tensor

Node = tuple[int, int]  #: a row and a column


def cost_fields(field: Tensor, sources: Tensor, torus: bool) -> Tensor:
    """Bellman-Ford: for each mask in ``sources`` ``[K, rows, columns]``, every node's least cost to a node in it."""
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


def a_star(field: Tensor, start: Node, goals: list[Node], torus: bool) -> tuple[list[Node], float]:
    """A*: the cheapest path to any goal, and its cost. Its heuristic is the least value × the Manhattan distance."""
    values = field.tolist()
    rows, columns = field.shape
    least = float(field.min())

    def heuristic(node: Node) -> float:
        return least * min(_manhattan_distance(node, goal, rows, columns, torus) for goal in goals)

    ends = set(goals)
    costs = {start: 0.0}
    came_from: dict[Node, Node] = {}
    frontier = [(heuristic(start), 0.0, start)]
    while True:
        _, cost, node = heapq.heappop(frontier)
        if node in ends:
            break
        if cost > costs[node]:  # a cheaper way here was found after this entry was made
            continue
        for other in _neighbours(node, rows, columns, torus):
            reached = cost + (values[node[0]][node[1]] + values[other[0]][other[1]]) / 2
            if reached < costs.get(other, math.inf):
                costs[other] = reached
                came_from[other] = node
                heapq.heappush(frontier, (reached + heuristic(other), reached, other))
    path = [node]
    while path[-1] != start:
        path.append(came_from[path[-1]])
    return path[::-1], cost


def _manhattan_distance(node: Node, other: Node, rows: int, columns: int, torus: bool) -> int:
    down = abs(node[0] - other[0])
    across = abs(node[1] - other[1])
    if torus:
        return min(down, rows - down) + min(across, columns - across)
    return down + across


def _neighbours(node: Node, rows: int, columns: int, torus: bool) -> Iterator[Node]:
    for down, right in ((1, 0), (-1, 0), (0, 1), (0, -1)):
        row = node[0] + down
        column = node[1] + right
        if torus or (0 <= row < rows and 0 <= column < columns):
            yield row % rows, column % columns
