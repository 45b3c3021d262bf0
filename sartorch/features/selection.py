"""Choosing the features that tell two classes apart."""

import logging
from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.core.checks import number, whole
from sartorch.core.step import Step
from sartorch.errors import InputError

log = logging.getLogger(__name__)


class OverlapSelection(Step):
    """Keep the features whose two classes' normalised histograms overlap least: ``[N, ...]`` to ``[N, kept]``.

    Args:
        max_overlap: Keep those whose overlapping area, 0 to 1, is less than this.
        bins: Of the histograms, which span the middle 98% of each feature's values.
        columns: Keep these features, whatever their overlap.

    Attributes:
        overlap: Of each feature.

    >>> x = torch.tensor([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
    >>> OverlapSelection().fit(x, [0, 0, 1, 1]).overlap
    tensor([1., 0.])
    """

    needs_fit = True
    supervised = True
    overlap: Tensor
    kept: Tensor

    def __init__(self, max_overlap: float = 0.6, bins: int = 32, columns: Sequence[int] | None = None) -> None:
        super().__init__()
        self.max_overlap, self.bins = number("max_overlap", max_overlap), whole("bins", bins, 2)
        self.columns = None if columns is None else [whole("columns", column, 0) for column in columns]
        self._declare("overlap", "kept")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        x = x.flatten(1)
        if int(y.max()) != 1 or max(self.columns or [0]) >= x.shape[1]:
            raise InputError(f"OverlapSelection needs two classes, and columns below {x.shape[1]}.")
        low, high = x.sort(0).values[[len(x) // 100, -1 - len(x) // 100]]
        index = ((x - low) / (high - low).clamp_min(1e-30) * self.bins).clamp(0, self.bins - 1).long()
        shares = [
            x.new_zeros(self.bins, x.shape[1]).scatter_add(0, own, torch.ones_like(own).to(x)) / len(own)
            for own in (index[y == 0], index[y == 1])
        ]
        self.overlap = torch.minimum(shares[0], shares[1]).sum(0)
        self.kept = y.new_tensor(self.columns) if self.columns else (self.overlap < self.max_overlap).nonzero()[:, 0]
        if len(self.kept) == 0:
            log.warning("No feature overlaps less than %g, so the best is kept. Raise max_overlap.", self.max_overlap)
            self.kept = self.overlap.argmin()[None]

    def _forward(self, x: Tensor) -> Tensor:
        return x.flatten(1).index_select(1, self.kept)
