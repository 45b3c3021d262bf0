"""Measurements of all clusters at once. ``labels`` numbers each pixel's cluster from 0, without gaps."""

import torch
from torch import Tensor


def sums(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """The sum of each cluster's rows of ``values`` ``[P, F]``."""
    return torch.stack([values.new_zeros(count).index_add_(0, labels, column) for column in values.unbind(1)], 1)


def extremes(values: Tensor, labels: Tensor, count: int, which: str) -> Tensor:
    """The ``amin`` or ``amax`` of each cluster's rows of ``values`` ``[P, F]``."""
    empty = values.new_zeros(count)
    return torch.stack([empty.scatter_reduce(0, labels, c, which, include_self=False) for c in values.unbind(1)], 1)


def bounds(xy: Tensor, labels: Tensor, count: int) -> Tensor:
    """``[K, 4]``: the boxes around the clusters' pixels, whose ``xy`` are their top left corners."""
    return torch.cat([extremes(xy, labels, count, "amin"), extremes(xy, labels, count, "amax") + 1], 1)


def cluster_count(labels: Tensor) -> int:
    """How many clusters there are."""
    return int(labels.max()) + 1 if labels.numel() > 0 else 0


def only(wanted: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The positions of the pixels of the ``wanted`` clusters, and their labels numbered anew."""
    members = wanted[labels].nonzero()[:, 0]
    return members, (wanted.cumsum(0) - 1)[labels[members]]


def centres(boxes: Tensor) -> Tensor:
    """``[K, 2]``: x and y."""
    return (boxes[:, :2] + boxes[:, 2:4]) / 2


def sides(boxes: Tensor) -> Tensor:
    """``[K, 2]``: width and height."""
    return boxes[:, 2:4] - boxes[:, :2]
