"""Measurements of all clusters at once. ``labels`` numbers each pixel's cluster from 0, without gaps."""

import torch
from torch import Tensor


def total(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """Return the sum of each cluster's ``values`` ``[P]``."""
    return values.new_zeros(count).index_add_(0, labels, values)


def mean(values: Tensor, labels: Tensor, areas: Tensor) -> Tensor:
    """Return the mean of each cluster's ``values`` ``[P]``, given how many pixels each has."""
    return total(values, labels, len(areas)) / areas


def lowest(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """Return the least of each cluster's ``values`` ``[P]``."""
    return values.new_zeros(count).scatter_reduce(0, labels, values, "amin", include_self=False)


def highest(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """Return the greatest of each cluster's ``values`` ``[P]``."""
    return values.new_zeros(count).scatter_reduce(0, labels, values, "amax", include_self=False)


def bounds(xy: Tensor, labels: Tensor, count: int) -> Tensor:
    """Return the boxes ``[K, 4]`` around the clusters' pixels, whose top left corners are ``xy``."""
    starts = [lowest(axis, labels, count) for axis in xy.unbind(1)]
    ends = [highest(axis, labels, count) + 1 for axis in xy.unbind(1)]
    return torch.stack(starts + ends, 1)


def cluster_count(labels: Tensor) -> int:
    """Return the number of clusters."""
    return int(labels.max()) + 1 if labels.numel() > 0 else 0


def positions(which: Tensor) -> Tensor:
    """Return the positions where a mask ``[K]`` is true. Positions are returned as they are."""
    return which.nonzero()[:, 0] if which.dtype == torch.bool else which


def only(wanted: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return the positions of the pixels of the ``wanted`` clusters, and their labels numbered anew."""
    members = positions(wanted[labels])
    new_labels = wanted.cumsum(0) - 1
    return members, new_labels[labels[members]]
