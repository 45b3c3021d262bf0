"""Measurements of all clusters at once. ``labels`` numbers each pixel's cluster from 0, without gaps."""

import torch
from torch import Tensor


def total(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """The sum of each cluster's ``values`` ``[P]``."""
    return values.new_zeros(count).index_add_(0, labels, values)


def mean(values: Tensor, labels: Tensor, areas: Tensor) -> Tensor:
    """The mean of each cluster's ``values`` ``[P]``, given how many pixels each has."""
    return total(values, labels, len(areas)) / areas


def lowest(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """The least of each cluster's ``values`` ``[P]``."""
    return values.new_zeros(count).scatter_reduce(0, labels, values, "amin", include_self=False)


def highest(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """The greatest of each cluster's ``values`` ``[P]``."""
    return values.new_zeros(count).scatter_reduce(0, labels, values, "amax", include_self=False)


def bounds(xy: Tensor, labels: Tensor, count: int) -> Tensor:
    """``[K, 4]``: the boxes around the clusters' pixels, whose ``xy`` are their top left corners."""
    starts = [lowest(axis, labels, count) for axis in xy.unbind(1)]
    ends = [highest(axis, labels, count) + 1 for axis in xy.unbind(1)]
    return torch.stack(starts + ends, 1)


def cluster_count(labels: Tensor) -> int:
    """How many clusters there are."""
    return int(labels.max()) + 1 if labels.numel() > 0 else 0


def positions(which: Tensor) -> Tensor:
    """Where a mask ``[K]`` is true. Positions are returned as they are."""
    return which.nonzero()[:, 0] if which.dtype == torch.bool else which


def only(wanted: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The positions of the pixels of the ``wanted`` clusters, and their labels numbered anew."""
    members = positions(wanted[labels])
    new_labels = wanted.cumsum(0) - 1
    return members, new_labels[labels[members]]
