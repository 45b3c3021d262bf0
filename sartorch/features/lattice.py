"""Geometry of a map's nodes, on a torus or a plane. Nodes are numbered row by row."""

import torch
from torch import Tensor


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

    def squared_distances(self, nodes: Tensor) -> Tensor:
        """``[all nodes, len(nodes)]``."""
        return (self._down[:, None, nodes // self.columns] + self._across[:, nodes % self.columns]).flatten(0, 1)

    def shares(self, winners: Tensor, sigma: float, squared: bool) -> Tensor:
        """``[nodes, samples]``: each sample's neighbourhood weight over the sum of all, found in the log domain."""
        distances = self.squared_distances(winners)
        return _softmax((distances if squared else distances.sqrt_()).mul_(-0.5 / sigma**2), 1)

    def separable(self, samples: int, squared: bool) -> bool:
        """Whether ``gaussian_mean`` applies, and costs less than a product with ``shares``."""
        return squared and samples > self.rows + self.columns

    def gaussian_mean(self, values: Tensor, winners: Tensor, sigma: float) -> Tensor:
        """``shares @ values`` for the Gaussian, as one pass along the rows and one along the columns."""
        nodes = self.rows * self.columns
        counts = winners.bincount(minlength=nodes).to(values.dtype)
        means = (
            values.new_zeros(nodes, values.shape[1]).index_add_(0, winners, values).div_(counts.clamp_min(1)[:, None])
        )
        mass = counts.log().clamp_min(-1e30).view(self.rows, 1, self.columns) - self._across / (2 * sigma**2)
        means = _softmax(mass.clone(), 2) @ means.view(self.rows, self.columns, -1)
        mass = mass.logsumexp(2).T[:, None] - self._down / (2 * sigma**2)
        return (_softmax(mass, 2) @ means.transpose(0, 1)).transpose(0, 1)

    def spread(self, count: int) -> tuple[Tensor, float]:
        """``count`` evenly spread nodes, and the least distance between two: the best of the rank-1 lattices."""
        index = torch.arange(count, device=self._down.device)
        best, least = index, -1.0
        for stride in range(1, max(2, count)):
            rows, columns = (index + 0.5) / count * self.rows, (index * stride % count + 0.5) / count * self.columns
            nodes = rows.long() * self.columns + columns.long()
            gap = float(self.squared_distances(nodes)[nodes].fill_diagonal_(torch.inf).min().sqrt())
            if gap > least:
                best, least = nodes, gap
        return best, least


def _softmax(logits: Tensor, dim: int) -> Tensor:
    """In place, and with weights too small to matter held above the denormal numbers, which are slow."""
    weights = logits.sub_(logits.amax(dim, keepdim=True)).clamp_min_(-40).exp_()
    return weights.div_(weights.sum(dim, keepdim=True))
