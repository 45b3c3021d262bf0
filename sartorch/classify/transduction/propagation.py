"""Label propagation on a nearest-neighbour graph, with sparse matrices."""

import math
import warnings
from typing import Self

import torch
from torch import Tensor

from sartorch.core import numerics
from sartorch.core.checks import as_real, as_tensor, check_float, check_int, require_finite
from sartorch.core.component import Component
from sartorch.core.linalg import eigen
from sartorch.core.linalg.conjugate_gradients import conjugate_gradients
from sartorch.core.runtime.devices import generator
from sartorch.core.transfer import send
from sartorch.errors import InputError, NotFittedError

_VALUES_AT_ONCE = 1 << 24  # distances; 64 MB in float32


def nearest_neighbours(x: Tensor, count: int, signed: int = 0) -> tuple[Tensor, Tensor]:
    """Return the squared distances ``[N, count]`` from each row to its nearest other rows, and their indices.

    The last ``signed`` columns are compared as they are or all negated, whichever is nearer.
    """
    lengths = x.square().sum(1)
    even, odd = x.split([x.shape[1] - signed, signed], 1)
    at_once = max(1, _VALUES_AT_ONCE // len(x))
    distances, indices = [], []
    for start in range(0, len(x), at_once):
        rows = slice(start, start + at_once)
        block = torch.addmm(lengths, even[rows], even.T, alpha=-2)
        if signed:
            block.sub_((odd[rows] @ odd.T).abs_(), alpha=2)
        block.diagonal(start).fill_(torch.inf)
        nearest = block.topk(min(count, len(x) - 1), largest=False)
        distances.append(nearest.values)
        indices.append(nearest.indices)
    return (torch.cat(distances) + lengths[:, None]).clamp_min(0), torch.cat(indices)


class LabelPropagation(Component):
    """Label spreading (Zhou et al., 2004) on a graph that joins each sample to its nearest neighbours.

    An edge weighs ``exp(-4 d² / r²)``, where ``r`` is the distance to the last of those neighbours, and the two
    directions are averaged. With ``S`` the weights over the roots of both ends' degrees, the scores are
    ``(1 - alpha) (I - alpha S)⁻¹ Y``. Conjugate gradients find them, so memory grows with the edges alone.

    Args:
        neighbours: How many each sample is joined to.
        alpha: The share of a sample's scores that comes from its neighbours. Nearer 1, labels reach further.
        mutual: The share of that average which is geometric, and so is zero unless both ends chose the edge. It keeps
            labels from crossing between chains that pass near one another.

    >>> chains = torch.tensor([0.0, 1, 2, 3, 10, 11, 12, 13])[:, None]
    >>> y = torch.tensor([0, -1, -1, -1, -1, -1, -1, 1])
    >>> LabelPropagation(neighbours=2).fit(chains)(y).argmax(1)
    tensor([0, 0, 0, 0, 1, 1, 1, 1])
    """

    indices: Tensor  # [N, neighbours]
    weights: Tensor  # of the edges to those

    def __init__(self, neighbours: int = 5, alpha: float = 0.99, mutual: float = 0.0) -> None:
        super().__init__()
        self.neighbours = check_int("neighbours", neighbours)
        self.alpha = check_float("alpha", alpha, 0, 1)
        self.mutual = check_float("mutual", mutual, 0, 1, "[)")
        self._declare("indices", "weights")

    def is_fitted(self) -> bool:
        """Tell whether there is a graph."""
        return self.indices.dim() == 2

    def fit(self, x: Tensor, signed: int = 0) -> Self:
        """Build the graph on the samples' device, and return the module.

        Args:
            x: Samples ``[N, ...]``.
            signed: How many of the last features change their sign in a mirror image. A sample is then as near to
                another as to that one's mirror image.
        """
        x = as_tensor(x)
        if x.dim() < 2 or len(x) < 2:
            raise InputError(f"LabelPropagation needs two samples or more, as [N, ...], got shape {list(x.shape)}.")
        require_finite(x, "The input of LabelPropagation")
        rows = as_real(x.detach()).flatten(1)
        centre = rows.mean(0)  # without it, rounding would blur the distances
        centre[len(centre) - signed :] = 0
        distances, self.indices = nearest_neighbours(rows - centre, self.neighbours, signed)
        self.weights = torch.exp(-4 * distances / distances[:, -1:].clamp_min(numerics.TINY))
        return self

    def forward(self, y: Tensor, start: Tensor | None = None) -> Tensor:
        """Return each sample's share of each class, ``[N, classes]``. They are equal where no label reaches.

        Args:
            y: ``[N]`` class positions from 0, and -1 for the unlabelled samples.
            start: ``[N, classes]`` scores that the unlabelled samples start from, such as a model's probabilities.
                A label is a 1, so scale them down to trust them less.
        """
        if not self.is_fitted():
            raise NotFittedError("LabelPropagation is not fitted. Call fit first.")
        y = as_tensor(y).to(self.indices.device)
        if y.shape != self.indices.shape[:1]:
            raise InputError(f"The graph has {len(self.indices)} samples, and y has shape {list(y.shape)}.")
        classes = int(y.max()) + 1 if start is None else start.shape[1]
        sources = (y[:, None] == torch.arange(classes, device=y.device)).to(self.weights.dtype)
        if start is not None:
            sources = torch.where(y[:, None] < 0, as_tensor(start).to(sources), sources)
        spread = self.spread(sources).clamp_min(numerics.TINY)
        return spread / spread.sum(1, keepdim=True)

    def spread(self, sources: Tensor) -> Tensor:
        """Return ``(1 - alpha) (I - alpha S)⁻¹ sources``, for sources ``[N, columns]``."""
        matrix = self.normalised()
        condition = (1 + self.alpha) / (1 - self.alpha)  # which bounds the steps to any accuracy
        return conjugate_gradients(
            lambda columns: torch.addmm(columns, matrix, columns, alpha=-self.alpha),
            (1 - self.alpha) * sources,
            most_steps=math.ceil(6 * math.sqrt(condition)),
        )

    def modes(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the ``count`` lowest eigenvalues of the Laplacian ``I - S``, and their vectors ``[N, count]``.

        They are the smoothest functions on the graph. Subspace iteration with Chebyshev filters finds them closely
        enough to span those, also where the graph falls into many parts, which stalls Lanczos.
        """
        matrix = self.normalised()
        start = torch.randn(len(self.indices), min(count, len(self.indices)), generator=generator(0), device="cpu")
        vectors = send(start, matrix.device).to(matrix.dtype)
        damped_below = 0.3
        for _ in range(3):
            basis = torch.linalg.qr(_chebyshev_filtered(matrix, vectors, damped_below)).Q.contiguous()
            values, rotation = eigen.eigh(basis.T @ (matrix @ basis))
            vectors = basis @ rotation
            damped_below = min(max(float(values[-1]), 0), 0.995)
        return (1 - values).clamp_min(0), vectors

    def reverse_weights(self) -> Tensor:
        """Return for each edge ``[N, neighbours]`` the weight of the one that leads back, or 0 if there is none."""
        samples = torch.arange(len(self.indices), device=self.indices.device)
        leads_back = self.indices[self.indices] == samples[:, None, None]
        return (self.weights[self.indices] * leads_back).sum(2)

    def normalised(self) -> Tensor:
        """Return ``S``, as a sparse matrix in compressed rows."""
        count = len(self.indices)
        starts = torch.arange(count, device=self.indices.device)[:, None].expand_as(self.indices)
        edges = torch.stack([starts.flatten(), self.indices.flatten()])
        edges = torch.cat([edges, edges.flip(0)], 1)
        geometric = (self.weights * self.reverse_weights()).sqrt()
        weights = self.weights.lerp(geometric, self.mutual).flatten().repeat(2)
        scales = weights.new_zeros(count).index_add_(0, edges[0], weights).rsqrt()
        values = weights * scales[edges[0]] * scales[edges[1]]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return torch.sparse_coo_tensor(edges, values, (count, count), check_invariants=False).to_sparse_csr()


def _chebyshev_filtered(matrix: Tensor, vectors: Tensor, damped_below: float) -> Tensor:
    """Multiply by a polynomial of the matrix that stays within ±1 from -1 to ``damped_below``, and then rises fast."""
    middle, radius = (damped_below - 1) / 2, (damped_below + 1) / 2
    degree = min(40, int(9 / math.acosh((1 - middle) / radius)))  # a rise by e⁹ leaves float32 enough digits
    previous, present = vectors, (matrix @ vectors - middle * vectors) / radius
    for _ in range(degree - 1):
        doubled = torch.addmm(present, matrix, present, beta=-2 * middle / radius, alpha=2 / radius)
        previous, present = present, doubled.sub_(previous)
    return present
