"""The bipolar eigenspace separation transform (BEST)."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sartorch.core.checks import check_float, check_int
from sartorch.core.incremental import Incremental
from sartorch.core.linalg import eigen
from sartorch.core.linalg.moments import by_all_classes
from sartorch.core.linalg.products import require_gram_fits, scatter
from sartorch.core.runtime import distributed
from sartorch.errors import InputError

log = logging.getLogger(__name__)

_SMALL = 256  # rows up to which a full eigendecomposition costs next to nothing


class _Products(NamedTuple):
    """The sum of ``x xᵀ`` over each class's samples. The tensors are float64."""

    classes: list[Any]
    counts: Tensor
    sums: Tensor  # [classes, D, D]

    def joined(self, more: "_Products") -> "_Products":
        classes, (counts, sums), (more_counts, more_sums) = by_all_classes(self, more)
        return _Products(classes, counts + more_counts, sums + more_sums)


class BEST(Incremental):
    """Bipolar eigenspace separation transform (BEST): ``[N, ...]`` to ``[N, components]``.

    It projects on the directions in which two classes differ most in energy: the eigenvectors at both ends of the
    spectrum of ``R₁ - R₀``, the difference of their uncentred correlation matrices. More classes go one-vs-rest. Under
    ``torch.distributed``, the matrices are summed over the processes, each of which must hold every class.

    Args:
        n_components: Keep this many vectors from each end.
        threshold: Or: keep those whose eigenvalue lies beyond ``±threshold``. It presumes samples of unit length.
            The default is the paper's.
        one_sided: Keep only the end whose eigenvalues have the larger sum: the plain EST.

    Attributes:
        spectrum: All eigenvalues, descending, for the last class against the rest.
        eigenvalues: Those of the components that are kept.

    >>> BEST().fit(torch.eye(3)[:2], [0, 1]).eigenvalues
    tensor([ 1., -1.])
    """

    supervised = True
    _sums_over_processes = True
    _tunable = ("components",)
    components: Tensor
    eigenvalues: Tensor
    spectrum: Tensor

    def __init__(self, n_components: int | None = None, threshold: float = 0.01, one_sided: bool = False) -> None:
        super().__init__()
        self.n_components = None if n_components is None else check_int("n_components", n_components)
        self.threshold = check_float("threshold", threshold)
        self.one_sided = bool(one_sided)
        self._declare("components", "eigenvalues", "spectrum")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        x = x.flatten(1)
        classes = int(y.max()) + 1
        if self._is_disposable and classes == 2 and not self.one_sided and min(x.shape) > _SMALL:
            # Only the ends of the spectrum are found, and no matrix is formed.
            weights = (2 * y - 1).to(x.dtype) / y.bincount()[y]
            ends = eigen.outermost(
                lambda row: (weights * (x @ row[0]))[None] @ x, x[0], min(x.shape), self.n_components, self.threshold
            )
            if ends is not None:
                self.eigenvalues, self.components = ends
                return
        # No eigenvector that matters lies outside the samples' span, so with few samples the work is done in it.
        in_span = len(x) < x.shape[1] and not self._is_distributed()
        require_gram_fits(len(x) if in_span else x.shape[1], "BEST", "Put TwoStagePCA before it.")
        basis = None
        if in_span:
            basis, coordinates = torch.linalg.qr(x.T)
            x = coordinates.T
        x, y = distributed.own_share(x), distributed.own_share(y)

        def correlation(rows: Tensor) -> Tensor:
            return distributed.total(scatter(rows)) / sum(distributed.from_all(len(rows)))

        def difference(label: int) -> Tensor:
            return (correlation(x[y == label]) - correlation(x[y != label])).to(x.dtype)

        self._keep_ends(difference, classes, basis)

    def _rows_to_hold(self, like: Tensor, classes: int) -> int:
        return like[0].numel() * classes

    def _summed(self, x: Tensor, y: Tensor, classes: list[Any]) -> _Products:
        require_gram_fits(x[0].numel(), "BEST", "Put TwoStagePCA before it.")
        sums = torch.stack([scatter(x[y == label].flatten(1)) for label in range(len(classes))])
        return _Products(classes, y.bincount(minlength=len(classes)).double(), sums)

    def _solve(self, sums: _Products, like: Tensor) -> None:
        def difference(label: int) -> Tensor:
            own, count = sums.sums[label], sums.counts[label]
            return (own / count - (sums.sums.sum(0) - own) / (sums.counts.sum() - count)).to(like.dtype)

        self._keep_ends(difference, len(sums.classes), None)

    def _keep_ends(self, difference: Callable[[int], Tensor], classes: int, basis: Tensor | None) -> None:
        """Set the buffers from each class's correlation matrix less the others', in the coordinates of any basis."""
        labels = range(classes) if classes > 2 else [1]  # of two classes, the other gives the same vectors
        vectors, values = [], []
        for label in labels:
            self.spectrum, directions = eigen.eigh(difference(label))
            kept = self._ends(self.spectrum)
            vectors.append(directions[:, kept])
            values.append(self.spectrum[kept])
        components = torch.cat(vectors, 1)
        self.components = eigen.fix_signs(components if basis is None else basis @ components)
        self.eigenvalues = torch.cat(values)

    def _ends(self, values: Tensor) -> Tensor:
        """Return a mask of the descending eigenvalues that are kept."""
        noise = 100 * torch.finfo(values.dtype).eps * float(values.abs().max())  # under it, an eigenvalue is zero
        allowed = values.abs() > noise
        if not bool(allowed.any()):
            raise InputError("BEST found no difference between the classes. Check for blank or equal chips.")
        if self.one_sided:
            allowed &= (values > 0) == (values.sum() >= 0)
        if self.n_components is None:
            kept = allowed & (values.abs() > self.threshold)
            if bool(kept.any()):
                return kept
            log.warning("No eigenvalue of BEST lies beyond ±%g, so the outermost are kept. Lower it.", self.threshold)
        return allowed & eigen.at_ends(values, self.n_components or 1, noise)

    def _forward(self, x: Tensor) -> Tensor:
        return x.flatten(1) @ self.components
