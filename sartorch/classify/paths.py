"""Least-cost paths over a U-matrix. A step to one of four neighbours costs the mean of the two nodes' values."""

import heapq
import math

import torch
from torch import Tensor

Node = tuple[int, int]


def cost_fields(field: Tensor, sources: Tensor, torus: bool) -> Tensor:
    """For each mask in ``sources`` ``[K, rows, columns]``, the least cost from every node to any node in it."""
    moves = []
    for dim in (-2, -1):
        step = (field + field.roll(1, dim)) / 2
        if not torus:
            step.select(dim, 0).fill_(torch.inf)
        moves += [(1, dim, step), (-1, dim, step.roll(-1, dim))]
    cost = torch.where(sources, 0, torch.inf).to(field)
    while True:
        before = cost
        for shift, dim, step in moves * 8:  # several rounds between looks at the result, each of which waits for a GPU
            cost = torch.minimum(cost, cost.roll(shift, dim) + step)
        if torch.equal(cost, before):
            return cost


def a_star(field: Tensor, start: Node, goals: list[Node], torus: bool) -> tuple[list[Node], float]:
    """The cheapest path to any goal, and its cost. The heuristic is the least value times the Manhattan distance."""
    values, (rows, columns), least = field.tolist(), field.shape, float(field.min())

    def guess(node: Node) -> float:
        gaps = ((abs(node[0] - row), abs(node[1] - column)) for row, column in goals)
        return least * min(min(a, rows - a) + min(b, columns - b) if torus else a + b for a, b in gaps)

    costs, came_from, frontier, ends = {start: 0.0}, {start: start}, [(guess(start), 0.0, start)], set(goals)
    while True:
        _, cost, node = heapq.heappop(frontier)
        if node in ends:
            break
        if cost > costs[node]:
            continue
        for row, column in ((node[0] + down, node[1] + right) for down, right in ((1, 0), (-1, 0), (0, 1), (0, -1))):
            if torus or (0 <= row < rows and 0 <= column < columns):
                other = row % rows, column % columns
                reached = cost + (values[node[0]][node[1]] + values[other[0]][other[1]]) / 2
                if reached < costs.get(other, math.inf):
                    costs[other], came_from[other] = reached, node
                    heapq.heappush(frontier, (reached + guess(other), reached, other))
    path = [node]
    while path[-1] != start:
        path.append(came_from[path[-1]])
    return path[::-1], cost
