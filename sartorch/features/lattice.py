"""Geometry of a map's nodes, on a torus or a plane. Nodes are numbered row by row."""

import math

import torch
from torch import Tensor

from sartorch.core.runtime.devices import allocate


def axis_gaps(length: int, torus: bool, like: Tensor) -> Tensor:
    """``[length, length]``: the distance between positions along one axis."""
    position = torch.arange(length, device=like.device, dtype=like.dtype)
    gap = (position[:, None] - position).abs()
    return torch.minimum(gap, length - gap) if torus else gap


class Lattice:
    """Distances and neighbourhood means. Nothing here grows with the square of the number of nodes."""

    def __init__(self, grid: tuple[int, int], torus: bool, like: Tensor) -> None:
        self.rows, self.columns = grid
        self.torus = torus
        self._down, self._across = (axis_gaps(length, torus, like).square() for length in grid)
        self._kept: dict[str, Tensor] = {}

    def _scratch(self, name: str, *shape: int) -> Tensor:
        """Memory that is used again in each epoch. Fresh memory of this size takes longer to get than to fill."""
        if name not in self._kept or self._kept[name].shape != shape:
            self._kept[name] = allocate(self._down, list(shape))
        return self._kept[name]

    def squared_distances(self, nodes: Tensor, out: Tensor | None = None) -> Tensor:
        """``[all nodes, len(nodes)]``: from every node to each of these."""
        down = self._down[:, None, nodes // self.columns]
        across = self._across[:, nodes % self.columns]
        return torch.add(down, across, out=out).flatten(0, 1)

    def shares(self, winners: Tensor, sigma: float, squared: bool) -> Tensor:
        """``[nodes, samples]``: each sample's neighbourhood weight over the sum of all, found in the log domain.

        The next call overwrites them.
        """
        distances = self.squared_distances(winners, self._scratch("shares", self.rows, self.columns, len(winners)))
        if not squared:
            distances.sqrt_()
        return _softmax_(distances.mul_(-0.5 / sigma**2), 1)

    def separable(self, samples: int, squared: bool) -> bool:
        """Whether ``gaussian_mean`` applies, and costs less than a product with ``shares``."""
        return squared and samples > self.rows + self.columns

    def gaussian_mean(self, values: Tensor, winners: Tensor, sigma: float) -> Tensor:
        """``shares @ values`` for the Gaussian, as ``[rows, columns, ...]``. The next call overwrites it.

        It takes one pass along the rows and one along the columns. Each averages means, weighted by how much stands
        behind them, and keeps those weights as logarithms, since they underflow far from every winner.
        """
        nodes = self.rows * self.columns
        counts = values.new_zeros(nodes).index_add_(0, winners, values.new_ones(len(winners)))  # bincount would wait
        means = self._scratch("means", nodes, values.shape[1]).zero_().index_add_(0, winners, values)
        means.div_(counts.clamp_min(1)[:, None])
        # A finite logarithm of 0: infinity would make NaN in a row of nodes that won nothing.
        log_counts = counts.log().clamp_min(-1e30).view(self.rows, 1, self.columns)

        along_rows = log_counts - self._across / (2 * sigma**2)  # [row, to column, from column]
        row_weights = along_rows.logsumexp(2)
        means = means.view(self.rows, self.columns, -1)
        row_means = torch.bmm(_softmax_(along_rows, 2), means, out=self._scratch("row means", *means.shape))

        along_columns = row_weights.T[:, None] - self._down / (2 * sigma**2)  # [column, to row, from row]
        by_column = means.view(self.columns, self.rows, -1)  # its memory is free again
        return torch.bmm(_softmax_(along_columns, 2), row_means.transpose(0, 1), out=by_column).transpose(0, 1)

    def spread(self, count: int) -> tuple[Tensor, float]:
        """``count`` evenly spread nodes, and the least distance between two: the best of the rank-1 lattices."""
        index = torch.arange(count, device=self._down.device)
        rows = (index + 0.5) / count * self.rows
        best = index
        widest_gap = -math.inf
        for stride in range(1, max(2, count)):
            columns = (index * stride % count + 0.5) / count * self.columns
            nodes = rows.long() * self.columns + columns.long()
            gap = self._least_gap(nodes)
            if gap > widest_gap:
                best = nodes
                widest_gap = gap
        return best, widest_gap

    def _least_gap(self, nodes: Tensor) -> float:
        between = self.squared_distances(nodes)[nodes]
        return float(between.fill_diagonal_(torch.inf).min().sqrt())


def _softmax_(logits: Tensor, dim: int) -> Tensor:
    """``softmax`` in place."""
    logits.sub_(logits.amax(dim, keepdim=True))
    weights = logits.clamp_min_(-40).exp_()  # 4e-18 is too small to matter, and less leads to slow denormal numbers
    return weights.div_(weights.sum(dim, keepdim=True))
