"""The batch self-organising map (SOM). A sample's winner is its nearest node, the best-matching unit (BMU)."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sartorch.core.checks import check_choice, check_int, check_pair, check_size, is_traced
from sartorch.core.incremental import Incremental
from sartorch.core.linalg.moments import Moments, moments_of_rows
from sartorch.core.linalg.products import gram
from sartorch.core.runtime.devices import generator, generator_on
from sartorch.core.runtime.memory import batch_factor
from sartorch.core.runtime.precision import full_precision, without_autocast
from sartorch.core.runtime.progress import track
from sartorch.core.step import Step
from sartorch.core.streams import Stream
from sartorch.errors import InputError
from sartorch.features.lattice import Lattice

MAX_MAP_VALUES = 1 << 29  #: nodes times the smaller of samples and pixels; 2 GB in float32
_MAX_GRID_SIDE = 512  # far above any map in use
_LEAST_HELD = 4096  # samples of a stream that are held in memory; for a large map, two for each node

#: Takes the share of training that is done, a run of samples, and their distances ``[nodes, run]``, in which it sets
#: to infinity the nodes that may not win.
Constraint = Callable[[float, slice, Tensor], None]


def first_nearest(distances: Tensor, tolerance: Tensor, dim: int) -> Tensor:
    """Return a matrix's ``argmin``. Of ties within rounding the first wins, so that no summation order decides."""
    count = distances.shape[dim]
    excess = distances - (distances.amin(dim, keepdim=True) + tolerance)
    tied = (excess <= 0).to(excess.dtype) if is_traced() else excess.le_(0)  # 1 or 0
    # Weighted by a countdown, the first of the ties is the largest.
    countdown = torch.arange(count, 0, -1, device=distances.device, dtype=distances.dtype).unsqueeze(1 - dim)
    return count - tied.mul_(countdown).amax(dim).long()


def _tie_tolerance(squared_length: Tensor) -> Tensor:
    """Return within how much squared distances tie: 16 roundings of a sample's mean squared length."""
    return 16 * torch.finfo(squared_length.dtype).eps * squared_length


def _run_values(like: Tensor) -> int:
    """Return how many values are worked on at once. On the CPU they stay in the cache."""
    return batch_factor(like.device) << 20


def _row_products(first: Tensor, second: Tensor) -> Tensor:
    """Return the dot product of each two rows."""
    run = max(1, _run_values(first) // first.shape[1])
    return torch.cat(list(map(torch.linalg.vecdot, first.split(run), second.split(run))))


class _Reservoir(NamedTuple):
    """A random sample of a stream's rows, in their order: those that drew the lowest keys."""

    size: int
    keys: Tensor
    rows: Tensor

    def joined(self, more: "_Reservoir") -> "_Reservoir":
        keys = torch.cat([self.keys, more.keys])
        kept = keys.argsort()[: self.size].sort().values
        return _Reservoir(self.size, keys[kept], torch.cat([self.rows, more.rows])[kept])


class SOM(Incremental):
    """Self-organising map (SOM): ``[N, ...]`` to ``[N, 2]``, the row and column of the winner (best-matching unit).

    Each node starts as a random mixture of the samples. In each batch update it moves by ``β`` toward their mean,
    weighted by the neighbourhood of their winners. ``σ`` and ``β`` fall geometrically.

    A long ``DataLoader`` is read once for each epoch. ``partial_fit`` cannot go back over its batches, so it trains on
    a random sample of them once they exceed 4096 samples, and two for each node.

    Args:
        grid: Nodes along a side, or ``(rows, columns)``.
        epochs: Batch updates.
        sigma: The neighbourhood's width in nodes, first and last. None takes a quarter of the map, and 0.4 of the
            spacing that the samples would have if spread evenly over it. Unless ``squared``, it takes the root of
            half of each.
        learning_rate: ``β``, first and last.
        torus: Join opposite edges.
        squared: The Gaussian ``exp(-d²/2σ²)``; else ``exp(-d/2σ²)``, as the paper prints it.
        space: ``gram`` trains the mixing weights against the Gram matrix, ``pixel`` the images themselves. The map is
            the same, and ``auto`` takes the smaller.
        seed: For the first mixtures.

    Attributes:
        umatrix: ``[rows, columns]``: each node's mean distance to its four neighbours.
        winners: The number of each training sample's winner, counting row by row.

    >>> SOM(grid=5, epochs=3).fit(torch.rand(8, 4, 4)).umatrix.shape
    torch.Size([5, 5])
    """

    differentiable = False
    mean: Tensor
    basis: Tensor  # the centred samples in Gram space; empty in pixel space
    nodes: Tensor  # mixing weights, or centred images
    lengths: Tensor  # each node's squared length as a centred image
    tolerance: Tensor  # within which squared distances tie
    umatrix: Tensor
    winners: Tensor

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
        self.grid = check_size("grid", grid)
        self.epochs = check_int("epochs", epochs)
        if min(self.grid) < 2 or max(self.grid) > _MAX_GRID_SIDE:
            raise InputError(f"grid must have 2 to {_MAX_GRID_SIDE} nodes a side, got {grid!r}.")
        self.sigma = None if sigma is None else check_pair("sigma", sigma)
        self.learning_rate = check_pair("learning_rate", learning_rate, most=1)
        self.torus = bool(torus)
        self.squared = bool(squared)
        self.space = check_choice("space", space, ("auto", "gram", "pixel"))
        self.seed = check_int("seed", seed, 0)
        self._declare("mean", "basis", "nodes", "lengths", "tolerance", "umatrix", "winners")

    @without_autocast()
    def prototypes(self) -> Tensor:
        """Return each node's image, as ``[rows, columns, ...]``."""
        centred = self.nodes @ self.basis if self._in_gram() else self.nodes
        return (centred + self.mean).view(*self.grid, *self.fitted_input.shape[1:])

    def winner(self, x: Tensor, allowed: Tensor | None = None) -> Tensor:
        """Return the number of the nearest node to each sample, counting row by row.

        Args:
            x: The samples, ``[N, ...]``.
            allowed: A mask ``[nodes]`` of the nodes that may win; by default all.
        """
        lengths = self.lengths if allowed is None else self.lengths.masked_fill(~allowed, math.inf)
        if not torch.jit.is_scripting():
            with full_precision(x.device):
                return self._nearest_node(x, lengths)
        return self._nearest_node(x, lengths)

    def _nearest_node(self, x: Tensor, lengths: Tensor) -> Tensor:
        x = x.detach().flatten(1) - self.mean
        if self._in_gram():
            x = x @ self.basis.T
        # Squared distances, less the sample's own squared length, which is the same for every node.
        distances = torch.addmm(lengths, -2 * x, self.nodes.T)
        return first_nearest(distances, self.tolerance, dim=1)

    @without_autocast()
    def organise(self, x: Tensor, constraint: Constraint | None = None) -> None:
        """Train the map on checked samples, with winners that a constraint may restrict.

        Args:
            x: Finite floating-point samples ``[N, ...]``.
            constraint: Called with the share of training that is done, a slice of the samples, and their distances
                ``[nodes, samples]``, in which it sets to infinity the nodes that may not win.
        """
        lattice = Lattice(self.grid, self.torus, x)
        samples = x.flatten(1)
        count, pixels = samples.shape
        in_gram = count < pixels if self.space == "auto" else self.space == "gram"
        self._check_size(count if in_gram else pixels)
        self.mean = samples.mean(0)
        samples = (samples - self.mean).contiguous()
        self.basis = samples if in_gram else x.new_empty(0)
        self.tolerance = _tie_tolerance(_row_products(samples, samples).mean())

        # `values` describes each sample, and `images` each node: by its dot products with the samples in Gram space,
        # and by its pixels otherwise. In pixel space `images` is `self.nodes` itself.
        values = gram(samples) if in_gram else samples
        images = self._start(lambda: [values], *values.shape)
        separable = self.squared and count > sum(self.grid)  # two passes then cost less than the product with shares
        for done, sigma, rate in self._schedule(count):
            winners = self._winners(samples, images, done, constraint)
            if in_gram or not separable:
                shares = lattice.shares(winners, sigma, self.squared)
            target = lattice.gaussian_mean(values, winners, sigma) if separable else shares @ values
            images.view(*self.grid, -1).lerp_(target.view(*self.grid, -1), rate)
            if in_gram:
                self.nodes.lerp_(shares, rate)

        self.winners = self._winners(samples, images, 1.0, constraint)
        self.umatrix = self._umatrix(images)
        self._mark_fitted(x)

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.organise(x)

    def _rows_to_hold(self, like: Tensor, classes: int) -> int:
        return max(_LEAST_HELD, 2 * math.prod(self.grid))

    def _summed(self, x: Tensor, y: Tensor, classes: list[Any]) -> _Reservoir:
        keys = torch.rand(len(x), generator=generator(self.seed + self._seen.count), device="cpu").to(x.device)
        return _Reservoir(self._rows_to_hold(x, 0), keys[:0], x[:0]).joined(_Reservoir(len(x), keys, x))

    def _solve(self, sums: _Reservoir, like: Tensor) -> None:
        self.organise(sums.rows.to(like))

    def _fit_stream(self, stream: Stream) -> None:
        if not stream.repeats:  # every epoch needs all the samples
            Step._fit_stream(self, stream)
            return
        self._forget()
        self._add(stream)
        like = self._seen.like
        if like is None or self._seen.sums is None:
            self._conclude()
            return
        with full_precision(like.device):
            self._organise_in_passes(lambda: (self._conformed(batch).flatten(1) for batch in stream), stream.count())
        self._mark_fitted(like)

    def _organise_in_passes(self, batches: Callable[[], Iterator[Tensor]], count: int) -> None:
        """Do ``organise`` in pixel space, on ``count`` samples that are read anew for each epoch."""
        moments = reduce(Moments.joined, (moments_of_rows(x, diagonal=True) for x in batches()))
        self.mean = moments.means[0].to(self._seen.like)
        self.tolerance = _tie_tolerance((moments.scatter.sum() / count).to(self.mean))
        self.basis = self.mean.new_empty(0)
        self._check_size(len(self.mean))
        self._start(lambda: (x - self.mean for x in batches()), count, len(self.mean))
        lattice = Lattice(self.grid, self.torus, self.mean)
        for done, sigma, rate in self._schedule(count):
            counts, sums = torch.zeros_like(self.nodes[:, 0]), torch.zeros_like(self.nodes)
            for samples in (x - self.mean for x in batches()):
                winners = self._winners(samples, self.nodes, done, None)
                counts.index_add_(0, winners, counts.new_ones(len(winners)))
                sums.index_add_(0, winners, samples)
            if self.squared:
                target = lattice.gaussian_mean_of_sums(sums, counts, sigma)
            else:
                won = counts.nonzero()[:, 0]
                target = lattice.shares(won, sigma, False, counts[won]) @ (sums[won] / counts[won, None])
            self.nodes.view(*self.grid, -1).lerp_(target.view(*self.grid, -1), rate)
        self.winners = torch.cat([self._winners(x - self.mean, self.nodes, 1.0, None) for x in batches()])
        self.umatrix = self._umatrix(self.nodes)

    def _schedule(self, count: int) -> Iterator[tuple[float, float, float]]:
        """Yield for each epoch on ``count`` samples the share of training that is done, ``σ`` and ``β``."""
        sigmas = self.sigma or self._default_sigmas(count)
        for epoch in track(range(self.epochs), "Organising"):
            done = epoch / max(1, self.epochs - 1)
            sigma, rate = (first * (last / first) ** done for first, last in (sigmas, self.learning_rate))
            yield done, sigma, rate

    def _in_gram(self) -> bool:
        return self.basis.numel() > 0

    def _check_size(self, values_a_node: int) -> None:
        nodes = math.prod(self.grid)
        if nodes * values_a_node > MAX_MAP_VALUES:
            raise InputError(f"A map of {nodes:,} nodes is too large for this data. Use a smaller grid, or PCA first.")

    def _default_sigmas(self, count: int) -> tuple[float, float]:
        """Return the neighbourhood's first and last width for ``count`` samples. The paper gives no σ."""
        first = 0.25 * max(self.grid)  # wide enough to order the whole map
        spacing = max(1, math.sqrt(math.prod(self.grid) / count))
        last = min(first, 0.4 * spacing)  # narrow enough to part neighbouring samples
        if self.squared:
            return first, last
        return math.sqrt(first / 2), math.sqrt(last / 2)  # exp(-d/2σ²) then falls by a factor of e over those widths

    def _start(self, batches: Callable[[], Iterable[Tensor]], samples: int, width: int) -> Tensor:
        """Make ``nodes`` random mixtures of the values ``[samples, width]`` in ``batches``, and return their images."""
        count, device = math.prod(self.grid), self.mean.device
        images = self.mean.new_zeros(count, width)
        self.nodes = self.mean.new_empty(count, samples) if self._in_gram() else images
        rng = generator_on(device, generator(self.seed))
        at_once = max(self.grid[1], 4 * _run_values(images) // samples)  # nodes, so pixel space never holds all weights
        for some, their_images in zip(self.nodes.split(at_once), images.split(at_once), strict=True):
            mix = torch.rand(len(some), samples, generator=rng, device=device).to(images)
            mix /= mix.sum(1, keepdim=True)
            start = 0
            for values in batches():
                if start + len(values) <= samples:  # a stream refuses a longer pass as that ends
                    their_images.addmm_(mix[:, start : start + len(values)], values)
                start += len(values)
            if self._in_gram():
                some.copy_(mix)
        return images

    def _winners(self, samples: Tensor, images: Tensor, done: float, constraint: Constraint | None) -> Tensor:
        """Return each training sample's nearest node among those that the constraint allows.

        It also renews ``lengths``.
        """
        self.lengths = _row_products(self.nodes, images)
        run = max(16, _run_values(images) // len(images))
        winners = []
        for start in range(0, len(samples), run):
            part = slice(start, start + run)
            products = images[:, part] if self._in_gram() else images @ samples[part].T
            distances = torch.add(self.lengths[:, None], products, alpha=-2)
            if constraint is not None:
                constraint(done, part, distances)
            winners.append(first_nearest(distances, self.tolerance, dim=0))
        return torch.cat(winners)

    def _umatrix(self, images: Tensor) -> Tensor:
        nodes = self.nodes.view(*self.grid, -1)
        images = images.view(*self.grid, -1)
        total = nodes.new_zeros(self.grid)
        neighbours = nodes.new_zeros(self.grid)
        at_once = max(1, _run_values(nodes) // 4 // (max(self.grid) * nodes.shape[2]))  # lines of nodes
        for dim in (0, 1):
            # From each node to the one before it. The first has such a link only on a torus.
            lines = zip(nodes.split(at_once, 1 - dim), images.split(at_once, 1 - dim), strict=True)
            along_lines = [
                torch.linalg.vecdot(node - node.roll(1, dim), image - image.roll(1, dim)) for node, image in lines
            ]
            squared_gaps = torch.cat(along_lines, 1 - dim)
            linked = torch.ones_like(squared_gaps)
            linked.select(dim, 0).fill_(self.torus)
            gaps = squared_gaps.clamp_min(0).sqrt() * linked
            # A link counts for the nodes at both its ends.
            total += gaps + gaps.roll(-1, dim)
            neighbours += linked + linked.roll(-1, dim)
        return total / neighbours

    def _forward(self, x: Tensor) -> Tensor:
        _, columns = self.grid
        node = self.winner(x)
        row = torch.div(node, columns, rounding_mode="floor")
        return torch.stack([row, node % columns], 1).to(x.dtype)
