"""A two-dimensional map of chips, on which neighbours lie together."""

import torch
from torch import Tensor

from sartorch.classify.transduction.spaces import FeatureSpace
from sartorch.core import numerics
from sartorch.core.runtime.devices import generator

_ROUNDS = 300
_STRANGERS = 5  # random chips that repel each one in a round
_LONGEST_PULL = 4.0


def layout(space: FeatureSpace) -> Tensor:
    """Return each chip's place ``[N, 2]``, from 0 to 1, on the CPU.

    Neighbours attract and random pairs repel, with the forces of UMAP under a Cauchy kernel. The chips start at their
    first two principal components.
    """
    neighbours, weights = space.graph.indices.cpu(), space.graph.weights.cpu()
    shares = (weights / weights.sum(1, keepdim=True))[:, :, None]
    rng = generator(0)
    places = space.features[:, :2].cpu()
    places = 4 * places / places.std().clamp_min(numerics.TINY)
    places += 0.01 * torch.randn(places.shape, generator=rng, device="cpu")  # equal chips must part
    for left in range(_ROUNDS, 0, -1):
        to_neighbours = places[neighbours] - places[:, None]
        pulls = shares * to_neighbours / (1 + to_neighbours.square().sum(2, keepdim=True))
        force = pulls.sum(1).index_add_(0, neighbours.flatten(), pulls.flatten(0, 1), alpha=-1)
        strangers = torch.randint(len(places), (len(places), _STRANGERS), generator=rng, device="cpu")
        away = places[:, None] - places[strangers]
        squared = away.square().sum(2, keepdim=True)
        force += (away / ((0.01 + squared) * (1 + squared))).clamp(-_LONGEST_PULL, _LONGEST_PULL).sum(1)
        places += force * (left / _ROUNDS)
    places -= places.amin(0)
    return places / places.amax(0)
