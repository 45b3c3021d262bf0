"""The bipolar eigenspace separation transform."""

import logging

import torch
from torch import Tensor

from sartorch.core import distributed, eigen
from sartorch.core.checks import number, whole
from sartorch.core.products import require_gram_fits, scatter
from sartorch.core.step import Step
from sartorch.errors import InputError

log = logging.getLogger(__name__)


class BEST(Step):
    """Project on the directions in which two classes differ most in energy: ``[N, ...]`` to ``[N, components]``.

    They are the eigenvectors at both ends of the spectrum of ``R₁ - R₀``, the difference of the classes' uncentred
    correlation matrices. With more classes, each is set against the rest. Under ``torch.distributed``, the matrices
    are summed over the processes, each of which must hold every class.

    Args:
        n_components: Keep this many vectors from each end.
        threshold: Or: keep those whose eigenvalue lies beyond ``±threshold``. It presumes samples of unit length.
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
        self.n_components = None if n_components is None else whole("n_components", n_components)
        self.threshold = number("threshold", threshold)
        self.one_sided = bool(one_sided)
        self._declare("components", "eigenvalues", "spectrum")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        x, classes, basis = x.flatten(1), int(y.max()) + 1, None
        in_span = len(x) < x.shape[1] and distributed.place()[1] == 1
        require_gram_fits(len(x) if in_span else x.shape[1], "BEST", "Put TwoStagePCA before it.")
        if in_span:  # no eigenvector that matters lies outside the samples' span
            basis, coordinates = torch.linalg.qr(x.T)
            x = coordinates.T
        x, y = distributed.own_share(x), distributed.own_share(y)
        vectors, values = [], []
        for label in range(classes) if classes > 2 else [1]:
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
        noise = 100 * torch.finfo(values.dtype).eps * float(values.abs().max())
        positive, negative = values > noise, values < -noise
        if not bool((positive | negative).any()):
            raise InputError("BEST found no difference between the classes. Check for blank or equal chips.")
        if self.one_sided:
            upper = bool(values.sum() >= 0)
            positive, negative = positive & upper, negative & (not upper)
        count, position = self.n_components, torch.arange(len(values), device=values.device)
        if count is None:
            kept = (positive | negative) & (values.abs() > self.threshold)
            if bool(kept.any()):
                return kept
            log.warning("No eigenvalue of BEST lies beyond ±%g, so the outermost are kept. Lower it.", self.threshold)
            count = 1
        return (positive & (position < count)) | (negative & (position >= len(values) - count))

    def _forward(self, x: Tensor) -> Tensor:
        return x.flatten(1) @ self.components


def _correlation(x: Tensor) -> Tensor:
    return distributed.total(scatter(x)) / distributed.total(x.new_full((), len(x)).double())
