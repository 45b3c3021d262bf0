"""The bipolar eigenspace separation transform (BEST)."""

import logging

import torch
from torch import Tensor

from sartorch.core.checks import check_float, check_int
from sartorch.core.linalg import eigen
from sartorch.core.linalg.products import require_gram_fits, scatter
from sartorch.core.runtime import distributed
from sartorch.core.step import Step
from sartorch.errors import InputError

log = logging.getLogger(__name__)


class BEST(Step):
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

    needs_fit = True
    supervised = True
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
        # No eigenvector that matters lies outside the samples' span, so with few samples the work is done in it.
        in_span = len(x) < x.shape[1] and distributed.place().processes == 1
        require_gram_fits(len(x) if in_span else x.shape[1], "BEST", "Put TwoStagePCA before it.")
        basis = None
        if in_span:
            basis, coordinates = torch.linalg.qr(x.T)
            x = coordinates.T
        x, y = distributed.own_share(x), distributed.own_share(y)
        labels = range(classes) if classes > 2 else [1]  # of two classes, the other gives the same vectors
        vectors, values = [], []
        for label in labels:
            inside = y == label
            difference = (_correlation(x[inside]) - _correlation(x[~inside])).to(x.dtype)
            self.spectrum, directions = eigen.eigh(difference)
            kept = self._ends(self.spectrum)
            vectors.append(directions[:, kept])
            values.append(self.spectrum[kept])
        components = torch.cat(vectors, 1)
        self.components = eigen.fix_signs(components if basis is None else basis @ components)
        self.eigenvalues = torch.cat(values)

    def _ends(self, values: Tensor) -> Tensor:
        """Return a mask of the descending eigenvalues that are kept."""
        positive, negative = self._candidates(values)
        count = self.n_components
        if count is None:
            kept = (positive | negative) & (values.abs() > self.threshold)
            if bool(kept.any()):
                return kept
            log.warning("No eigenvalue of BEST lies beyond ±%g, so the outermost are kept. Lower it.", self.threshold)
            count = 1
        position = torch.arange(len(values), device=values.device)
        highest = positive & (position < count)
        lowest = negative & (position >= len(values) - count)
        return highest | lowest

    def _candidates(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return masks of the positive and of the negative eigenvalues that may be kept."""
        noise = 100 * torch.finfo(values.dtype).eps * float(values.abs().max())  # under it, an eigenvalue is zero
        positive = values > noise
        negative = values < -noise
        if not bool((positive | negative).any()):
            raise InputError("BEST found no difference between the classes. Check for blank or equal chips.")
        if not self.one_sided:
            return positive, negative
        none = torch.zeros_like(positive)
        return (positive, none) if values.sum() >= 0 else (none, negative)

    def _forward(self, x: Tensor) -> Tensor:
        return x.flatten(1) @ self.components


def _correlation(x: Tensor) -> Tensor:
    """Return the mean outer product of all processes' rows."""
    return distributed.total(scatter(x)) / distributed.total_rows(x)
