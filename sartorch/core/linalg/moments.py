"""Means and scatter of rows, class by class, which can be joined batch after batch without losing digits."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from sartorch.core.checks import encode_labels
from sartorch.core.linalg.products import gram
from sartorch.core.runtime.memory import batch_factor

_VALUES_AT_ONCE = 1 << 24  # that are held in float64


class Moments(NamedTuple):
    """The first two moments of rows ``[N, D]``. The tensors are float64."""

    classes: list[Any]  #: sorted; one stands for all where the rows have no labels
    counts: Tensor  #: ``[classes]``
    means: Tensor  #: ``[classes, D]``
    scatter: Tensor  #: the sum of ``(x - m)(x - m)ᵀ``, with ``m`` the mean of a row's class; or its diagonal, ``[D]``

    def joined(self, more: "Moments") -> "Moments":
        """Return the moments of both sets of rows together, by Chan's rule for joining two centred sums."""
        classes, (counts, means), (more_counts, more_means) = by_all_classes(self[:3], more[:3])
        total = counts + more_counts
        shifts = more_means - means
        between = _products(shifts * (counts * more_counts / total).sqrt()[:, None], self.scatter.dim() == 1)
        means = means + shifts * (more_counts / total)[:, None]
        return Moments(classes, total, means, between.add_(self.scatter).add_(more.scatter))


def moments_of_rows(
    x: Tensor, y: Tensor | None = None, classes: list[Any] | None = None, diagonal: bool = False
) -> Moments:
    """Return the moments of samples ``[N, ...]``, each as one row.

    Args:
        x: The samples.
        y: The position of each one's label among the ``classes``, all of which occur.
        classes: The labels, sorted.
        diagonal: Leave out the products of unlike features.
    """
    x = x.flatten(1)
    classes = classes or [0]
    y = x.new_zeros(len(x), dtype=torch.long) if y is None else y
    at_once = max(256, _VALUES_AT_ONCE // x.shape[1])
    chunks = list(zip(x.split(at_once), y.split(at_once), strict=True))
    origin = x[0].double()  # about it, a feature that never varies is exactly zero
    counts = origin.new_zeros(len(classes)).index_add_(0, y, origin.new_ones(len(x)))
    means = origin.new_zeros(len(classes), x.shape[1])
    for rows, labels in chunks:
        means.index_add_(0, labels, rows - origin)
    means /= counts[:, None]
    scatter = sum(_products((rows - origin).sub_(means[labels]), diagonal) for rows, labels in chunks)
    assert isinstance(scatter, Tensor)
    return Moments(classes, counts, origin + means, scatter)


def sum_of_rows(x: Tensor) -> Tensor:
    """Return the sum over the first axis in float64. Each chunk is short enough to lose little in its own type."""
    return sum((chunk.sum(0) for chunk in x.split(256 * batch_factor(x.device))), x.new_zeros(x.shape[1:]).double())


def _products(rows: Tensor, diagonal: bool) -> Tensor:
    return rows.square().sum(0) if diagonal else gram(rows.T)


def by_all_classes(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[list[Any], list[Tensor], list[Tensor]]:
    """Give two records a row for each class of either, with zeros for those that one lacks.

    A record is a list of classes, followed by tensors that have a row for each. The result is the sorted classes of
    both, and then the tensors of each.
    """
    (own, *tensors), (others, *other_tensors) = first, second
    if own == others:
        return own, tensors, other_tensors
    positions, classes = encode_labels(own + others, len(own) + len(others), tensors[0].device)

    def spread(values: Tensor, rows: Tensor) -> Tensor:
        return values.new_zeros(len(classes), *values.shape[1:]).index_copy_(0, rows, values)

    own_rows, other_rows = positions.split([len(own), len(others)])
    return classes, [spread(each, own_rows) for each in tensors], [spread(each, other_rows) for each in other_tensors]
