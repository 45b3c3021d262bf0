"""k-nearest neighbours (k-NN)."""

import torch
from torch import Tensor

from sartorch.core import numerics
from sartorch.core.checks import check_int
from sartorch.core.linalg.products import product
from sartorch.core.step import Classifier
from sartorch.errors import InputError

_RUN = 16  # samples of one class that lie together, so that a class's minimum is a vectorised reduction


class NearestNeighbors(Classifier):
    """k-nearest neighbours (k-NN), by Euclidean distance.

    With one neighbour, a class's score is minus the distance to its nearest sample. With more, it is the class's share
    of their votes, and a tie goes to the first class, as in scikit-learn.

    Args:
        n_neighbors: How many of the nearest training samples vote.

    >>> NearestNeighbors().fit(torch.tensor([[0.0], [4.0]]), [0, 1])(torch.tensor([[1.0]]))
    tensor([[-1., -3.]])
    """

    mean: Tensor
    samples: Tensor  # [runs, _RUN, d], centred
    lengths: Tensor  # their squared lengths; infinite for padding
    run_labels: Tensor  # the class of each run
    counts: Tensor  # the samples of each class

    def __init__(self, n_neighbors: int = 1) -> None:
        super().__init__()
        self.n_neighbors = check_int("n_neighbors", n_neighbors)
        self.differentiable = self.n_neighbors == 1
        self._declare("mean", "samples", "lengths", "run_labels", "counts")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        if len(x) < self.n_neighbors:
            raise InputError(f"n_neighbors is {self.n_neighbors} and there are {len(x)} samples. Lower it.")
        x = x.flatten(1)
        self.mean = x.mean(0)
        self.counts = y.bincount()
        runs = (self.counts + _RUN - 1) // _RUN
        labels, order = y.sort(stable=True)
        padding = runs * _RUN - self.counts
        padding_before = padding.cumsum(0) - padding
        slots = torch.arange(len(x), device=x.device) + padding_before[labels]
        samples = x.new_zeros(int(runs.sum()) * _RUN, x.shape[1])
        samples[slots] = x[order] - self.mean
        self.lengths = x.new_full((len(samples),), torch.inf)
        self.lengths[slots] = samples[slots].square().sum(1)
        self.samples = samples.view(-1, _RUN, x.shape[1])
        self.run_labels = torch.repeat_interleave(runs)

    def _forward(self, x: Tensor) -> Tensor:
        x = x.flatten(1) - self.mean
        # [samples, N]: the squared distances, less |x|²
        partial = product(self.samples.flatten(0, 1), (-2 * x).T, self.lengths[:, None])
        scores = x.new_zeros(x.shape[0], self.counts.shape[0])
        run = self.samples.shape[1]
        if self.n_neighbors > 1:
            nearest = partial.topk(self.n_neighbors, 0, largest=False, sorted=False).indices.T
            votes = self.run_labels[torch.div(nearest, run, rounding_mode="floor")]
            return scores.scatter_add(1, votes, torch.ones_like(votes, dtype=x.dtype)) / self.n_neighbors
        least = partial.unflatten(0, [-1, run]).amin(1)
        labels = self.run_labels[:, None].expand_as(least)
        scores = scores.T.contiguous().scatter_reduce(0, labels, least, "amin", include_self=False).T.contiguous()
        squared_distances = scores + x.square().sum(1, keepdim=True)
        # Rounding can take a square below zero, and at zero the root has no gradient.
        return -squared_distances.clamp_min(numerics.TINY).sqrt()
