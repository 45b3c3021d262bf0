"""The lattice of a self-organising map's nodes: their distances, and means over their neighbourhoods."""

import torch
from torch import Tensor


def axis_gaps(length: int, torus: bool, like: Tensor) -> Tensor:
    """Return the distances ``[length, length]`` between the positions along one axis."""
    position = torch.arange(length, device=like.device, dtype=like.dtype)
    gap = (position[:, None] - position).abs()
    return torch.minimum(gap, length - gap) if torus else gap


class Lattice:
    """The geometry of a map's nodes, on a torus or a plane: distances and neighbourhood means.

    Nodes are numbered row by row. Nothing here grows with the square of their number.
    """

    def __init__(self, grid: tuple[int, int], torus: bool, like: Tensor) -> None:
        self.rows, self.columns = grid
        self.torus = torus
        self._down, self._across = (axis_gaps(length, torus, like).square() for length in grid)
        self._kept: dict[str, Tensor] = {}

    def _scratch(self, name: str, *shape: int) -> Tensor:
        """Return a buffer that each epoch uses again. Fresh memory of this size takes longer to get than to fill."""
        if name not in self._kept or self._kept[name].shape != shape:
            self._kept[name] = self._down.new_empty(shape)
        return self._kept[name]

    def squared_distances(self, nodes: Tensor, out: Tensor | None = None) -> Tensor:
        """Return the squared distances ``[all nodes, len(nodes)]`` from every node to each of these."""
        down = self._down[:, None, nodes // self.columns]
        across = self._across[:, nodes % self.columns]
        return torch.add(down, across, out=out).flatten(0, 1)

    def shares(self, winners: Tensor, sigma: float, squared: bool, weights: Tensor | None = None) -> Tensor:
        """Return each sample's share of each node's neighbourhood weights, ``[nodes, samples]``, by the log domain.

        The next call overwrites them. With ``weights``, each sample stands for so many.
        """
        distances = self.squared_distances(winners, self._scratch("shares", self.rows, self.columns, len(winners)))
        if not squared:
            distances.sqrt_()
        logits = distances.mul_(-0.5 / sigma**2)
        return _softmax_(logits if weights is None else logits.add_(weights.log()), 1)

    def gaussian_mean(self, values: Tensor, winners: Tensor, sigma: float) -> Tensor:
        """Return ``shares @ values`` for the Gaussian, as ``[rows, columns, ...]``. The next call overwrites it.

        It takes one pass along the rows and one along the columns. Each averages means, weighted by how much stands
        behind them, and keeps those weights as logarithms, since they underflow far from every winner.
        """
        nodes = self.rows * self.columns
        counts = values.new_zeros(nodes).index_add_(0, winners, values.new_ones(len(winners)))  # bincount would wait
        sums = self._scratch("sums", nodes, values.shape[1]).zero_().index_add_(0, winners, values)
        return self.gaussian_mean_of_sums(sums, counts, sigma)

    def gaussian_mean_of_sums(self, sums: Tensor, counts: Tensor, sigma: float) -> Tensor:
        """Do ``gaussian_mean`` from the sum and the count of the values that each node won. It overwrites ``sums``."""
        means = sums.div_(counts.clamp_min(1)[:, None])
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
        """Return ``count`` evenly spread nodes, the best rank-1 lattice, and the least distance between two."""
        index = torch.arange(count, device=self._down.device)
        rows = (index + 0.5) / count * self.rows

        def with_stride(stride: int) -> tuple[Tensor, float]:
            columns = (index * stride % count + 0.5) / count * self.columns
            nodes = rows.long() * self.columns + columns.long()
            return nodes, float(self.squared_distances(nodes)[nodes].fill_diagonal_(torch.inf).min().sqrt())

        return max(map(with_stride, range(1, max(2, count))), key=lambda spread: spread[1])


def _softmax_(logits: Tensor, dim: int) -> Tensor:
    """Apply ``softmax`` in place."""
    logits.sub_(logits.amax(dim, keepdim=True))
    weights = logits.clamp_min_(-40).exp_()  # 4e-18 is too small to matter, and less leads to slow denormal numbers
    return weights.div_(weights.sum(dim, keepdim=True))
