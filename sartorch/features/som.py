"""The batch self-organising map."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sartorch.core.checks import one_of, pair, two_numbers, whole
from sartorch.core.devices import generator
from sartorch.core.products import gram
from sartorch.core.progress import track
from sartorch.core.step import Step
from sartorch.errors import InputError
from sartorch.features.lattice import Lattice

MAX_MAP_VALUES = 1 << 29  #: nodes times the smaller of samples and pixels; 2 GB in float32

#: Takes the share of training that is done, a run of samples, and their distances ``[nodes, run]``, in which it sets
#: to infinity the nodes that may not win.
Constraint = Callable[[float, slice, Tensor], None]


def first_nearest(distances: Tensor, tolerance: Tensor, dim: int) -> Tensor:
    """``argmin`` of a matrix, but the first of those that tie within rounding, so that no summation order decides."""
    count = distances.shape[dim]
    countdown = torch.arange(count, 0, -1, device=distances.device, dtype=distances.dtype).unsqueeze(1 - dim)
    excess = distances - (distances.amin(dim, keepdim=True) + tolerance)
    return count - excess.le_(0).mul_(countdown).amax(dim).long()


class SOM(Step):
    """A batch SOM. ``forward`` gives the row and column of each sample's winner: ``[N, ...]`` to ``[N, 2]``.

    Each node starts as a random mixture of the samples. Each epoch it moves by ``β`` toward their mean, weighted by
    the neighbourhood of their winners. ``σ`` and ``β`` fall geometrically.

    Args:
        grid: Nodes along a side, or ``(rows, columns)``.
        epochs: Batch updates.
        sigma: The neighbourhood's width in nodes, first and last. None takes a quarter of the map, and 0.4 of the
            spacing that the samples would have if spread evenly over it.
        learning_rate: ``β``, first and last.
        torus: Join opposite edges.
        squared: The Gaussian ``exp(-d²/2σ²)``; else ``exp(-d/2σ²)``, as the paper prints it.
        space: ``gram`` trains the mixing weights against the Gram matrix, ``pixel`` the images themselves. The map is
            the same, and ``auto`` takes the smaller.
        seed: For the first mixtures.

    Attributes:
        umatrix: ``[rows, columns]``: each node's mean distance to its four neighbours.

    >>> SOM(grid=5, epochs=3).fit(torch.rand(8, 4, 4)).umatrix.shape
    torch.Size([5, 5])
    """

    needs_fit = True
    differentiable = False
    mean: Tensor
    basis: Tensor  # the centred samples in Gram space; empty in pixel space
    nodes: Tensor  # mixing weights, or centred images
    lengths: Tensor
    tolerance: Tensor
    umatrix: Tensor
    winners: Tensor  # of the training samples

    def __init__(
        self,
        grid: int | Sequence[int] = 26,
        epochs: int = 50,
        sigma: Sequence[float] | None = None,
        learning_rate: Sequence[float] = (1.0, 0.5),
        torus: bool = True,
        squared: bool = True,
        space: str = "auto",
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.grid, self.epochs = pair("grid", grid), whole("epochs", epochs)
        if not 2 <= min(self.grid) <= max(self.grid) <= 512:
            raise InputError(f"grid must have 2 to 512 nodes a side, got {grid!r}.")
        self.sigma = None if sigma is None else two_numbers("sigma", sigma)
        self.learning_rate = two_numbers("learning_rate", learning_rate, 1)
        self.torus, self.squared = bool(torus), bool(squared)
        self.space = one_of("space", space, ("auto", "gram", "pixel"))
        self.seed = whole("seed", seed, 0)
        self._declare("mean", "basis", "nodes", "lengths", "tolerance", "umatrix", "winners")

    def prototypes(self) -> Tensor:
        """Each node's image: ``[rows, columns, ...]``."""
        centred = self.nodes @ self.basis if self.basis.numel() else self.nodes
        return (centred + self.mean).view(*self.grid, *self.fitted_input.shape[1:])

    def winner(self, x: Tensor) -> Tensor:
        """The number of each sample's nearest node, counting row by row."""
        x = x.detach().flatten(1) - self.mean
        x = x @ self.basis.T if self.basis.numel() > 0 else x
        return first_nearest(torch.addmm(self.lengths, x, self.nodes.T, alpha=-2), self.tolerance, 1)

    def organise(self, x: Tensor, constraint: Constraint | None = None) -> None:
        """``fit`` for checked samples, with winners that a constraint may restrict."""
        lattice, samples = Lattice(self.grid, self.torus, x), x.flatten(1)
        count, nodes = len(x), math.prod(self.grid)
        in_gram = count < samples.shape[1] if self.space == "auto" else self.space == "gram"
        if nodes * (count if in_gram else samples.shape[1]) > MAX_MAP_VALUES:
            raise InputError(f"A map of {nodes:,} nodes is too large for this data. Use a smaller grid, or PCA first.")
        self.mean = samples.mean(0)
        samples = samples - self.mean
        self.tolerance = 16 * torch.finfo(x.dtype).eps * samples.square().sum(1).mean()
        # `images` holds each node's dot products with the samples in Gram space, and its pixels otherwise.
        values = gram(samples) if in_gram else samples
        self.basis = samples if in_gram else x.new_empty(0)
        self.nodes, images = self._mixtures(values, in_gram)
        widths = self.sigma or (max(self.grid) / 4, min(max(self.grid) / 4, 0.4 * max(1, math.sqrt(nodes / count))))
        for epoch in track(range(self.epochs), "Organising"):
            done = epoch / max(1, self.epochs - 1)
            winners = self._winners(samples, images, done, constraint)
            sigma, rate = (first * (last / first) ** done for first, last in (widths, self.learning_rate))
            separable = lattice.separable(count, self.squared)
            shares = lattice.shares(winners, sigma, self.squared) if in_gram or not separable else values
            target = lattice.gaussian_mean(values, winners, sigma) if separable else shares @ values
            images.view(*self.grid, -1).lerp_(target.reshape(*self.grid, -1), rate)
            if in_gram:
                self.nodes.lerp_(shares, rate)
        self.winners = self._winners(samples, images, 1.0, constraint)
        self.umatrix = self._umatrix(images)
        self._mark_fitted(x)

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.organise(x)

    def _mixtures(self, values: Tensor, in_gram: bool) -> tuple[Tensor, Tensor]:
        rng, weights, images = generator(self.seed), [], []
        for _ in range(self.grid[0]):
            mix = torch.rand(self.grid[1], len(values), generator=rng, device="cpu").to(values)
            mix /= mix.sum(1, keepdim=True)
            weights += [mix] * in_gram
            images.append(mix @ values)
        joined = torch.cat(images)
        return torch.cat(weights) if in_gram else joined, joined

    def _winners(self, samples: Tensor, images: Tensor, done: float, constraint: Constraint | None) -> Tensor:
        self.lengths = torch.linalg.vecdot(self.nodes, images)
        winners, step = [], max(16, (1 << 20) // len(images))
        for start in range(0, len(samples), step):
            part = slice(start, start + step)
            products = images[:, part] if self.basis.numel() else images @ samples[part].T
            distances = torch.add(self.lengths[:, None], products, alpha=-2)
            if constraint is not None:
                constraint(done, part, distances)
            winners.append(first_nearest(distances, self.tolerance, 0))
        return torch.cat(winners)

    def _umatrix(self, images: Tensor) -> Tensor:
        nodes, images = self.nodes.view(*self.grid, -1), images.view(*self.grid, -1)
        total, neighbours = nodes.new_zeros(self.grid), nodes.new_zeros(self.grid)
        for dim in (0, 1):
            gaps = torch.linalg.vecdot(nodes - nodes.roll(1, dim), images - images.roll(1, dim)).clamp_min(0).sqrt()
            linked = torch.ones_like(gaps)
            linked.select(dim, 0).fill_(self.torus)
            total += gaps * linked + (gaps * linked).roll(-1, dim)
            neighbours += linked + linked.roll(-1, dim)
        return total / neighbours

    def _forward(self, x: Tensor) -> Tensor:
        node = self.winner(x)
        return torch.stack([torch.div(node, self.grid[1], rounding_mode="floor"), node % self.grid[1]], 1).to(x.dtype)
