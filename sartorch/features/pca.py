"""Principal component analysis."""

import torch
from torch import Tensor

from sartorch.core import distributed, eigen
from sartorch.core.products import gram, require_gram_fits, scatter
from sartorch.core.step import Step


class PCA(Step):
    """``Tᵀ(x - mean)`` for the covariance's leading eigenvectors ``T``: ``[N, ...]`` to ``[N, components]``.

    Under ``torch.distributed``, the covariance is summed over the processes.

    Args:
        n_components: How many components to keep.
        energy: Or: keep the fewest that hold this share of the variance. With neither, keep all.

    Attributes:
        spectrum: The variance along each component that was computed, kept or not.

    >>> PCA(n_components=2).fit_transform(torch.rand(10, 4, 4)).shape
    torch.Size([10, 2])
    """

    needs_fit = True
    mean: Tensor
    components: Tensor
    spectrum: Tensor

    def __init__(self, n_components: int | None = None, energy: float | None = None) -> None:
        super().__init__()
        self.n_components, self.energy = eigen.check_count(n_components, energy)
        self._declare("mean", "components", "spectrum")

    def inverse_transform(self, features: Tensor) -> Tensor:
        """The samples that these features stand for."""
        return (features @ self.components.T + self.mean).reshape(-1, *self.fitted_input.shape[1:])

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        side = x[0].numel() if distributed.place()[1] > 1 else min(len(x), x[0].numel())
        x = distributed.own_share(x.flatten(1))
        mean, count = distributed.mean_of(x)
        self.mean = mean.to(x.dtype)

        def times_covariance(rows: Tensor) -> Tensor:
            out = torch.zeros_like(rows, memory_format=torch.contiguous_format)
            for chunk in x.split(max(16, (1 << 21) // x.shape[1])):
                centred = chunk - self.mean
                out.addmm_(rows @ centred.T, centred)
            return distributed.total(out) / count

        wanted = self.n_components or side
        if side > 40 * wanted + 2000 and (found := eigen.lanczos(times_covariance, self.mean, wanted)):
            _, self.components, self.spectrum = eigen.keep(*found, wanted, None)  # no square matrix was formed
            return
        require_gram_fits(side, "PCA", "Ask for a few n_components, crop the chips, or use TwoStagePCA.")
        if side < x.shape[1]:  # the Gram matrix is smaller than the covariance, and has its eigenvalues
            centred = x - self.mean
            values, mix, self.spectrum = eigen.leading(gram(centred) / count, self.n_components, self.energy)
            self.components = eigen.fix_signs(centred.T @ mix / (count * values).sqrt())
        else:
            covariance = (distributed.total(scatter(x, self.mean)) / count).to(x.dtype)
            _, self.components, self.spectrum = eigen.leading(covariance, self.n_components, self.energy)

    def _forward(self, x: Tensor) -> Tensor:
        return (x.flatten(1) - self.mean) @ self.components
