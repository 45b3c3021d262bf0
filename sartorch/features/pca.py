"""Principal component analysis."""

import torch
from torch import Tensor

from sartorch.core.linalg import eigen
from sartorch.core.linalg.products import gram, product, require_gram_fits, scatter
from sartorch.core.runtime import distributed
from sartorch.core.step import Step


class PCA(Step):
    """Principal component analysis (PCA): ``[N, ...]`` to ``[N, components]``.

    It gives ``Tᵀ(x - mean)`` for the covariance's leading eigenvectors ``T``. Under ``torch.distributed``, the
    covariance is summed over the processes.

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
        """The samples that these ``features``, ``[N, components]``, stand for, in the training samples' shape."""
        flat = features @ self.components.T + self.mean
        return flat.reshape(-1, *self.fitted_input.shape[1:])

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        x = x.flatten(1)
        # With fewer samples than values, the Gram matrix is smaller than the covariance, and has its eigenvalues.
        use_gram = len(x) < x.shape[1] and distributed.place().processes == 1
        side = len(x) if use_gram else x.shape[1]
        x = distributed.own_share(x)
        mean, count = distributed.mean_of(x)
        self.mean = mean.to(x.dtype)

        found = self._by_products(x, count, side)
        if found is None:
            require_gram_fits(side, "PCA", "Ask for a few n_components, crop the chips, or use TwoStagePCA.")
            found = self._by_gram(x, count) if use_gram else self._by_covariance(x, count)
        self.components = found.vectors
        self.spectrum = found.spectrum

    def _by_products(self, x: Tensor, count: int, side: int) -> eigen.Leading | None:
        """By Lanczos, with no square matrix formed. None where forming one of this ``side`` is the better way."""
        wanted = self.n_components
        if wanted is None:
            return None
        break_even = 40 * wanted + 2000  # a rule of thumb for the side up to which the square matrix is as fast
        if side <= break_even:
            return None
        chunk_rows = max(16, (1 << 21) // x.shape[1])  # the samples are centred in chunks that stay in the cache

        def times_covariance(rows: Tensor) -> Tensor:
            out = torch.zeros_like(rows, memory_format=torch.contiguous_format)
            for chunk in x.split(chunk_rows):
                centred = chunk - self.mean
                out.addmm_(rows @ centred.T, centred)
            return distributed.total(out) / count

        found = eigen.lanczos(times_covariance, self.mean, wanted)
        return None if found is None else eigen.keep(*found, n_components=wanted, energy=None)

    def _by_gram(self, x: Tensor, count: int) -> eigen.Leading:
        """From the Gram matrix, whose eigenvectors say how to mix the samples into components."""
        centred = x - self.mean
        values, mix, spectrum = eigen.leading(gram(centred) / count, self.n_components, self.energy)
        lengths = (count * values).sqrt()
        components = eigen.fix_signs(centred.T @ mix / lengths)
        return eigen.Leading(values, components, spectrum)

    def _by_covariance(self, x: Tensor, count: int) -> eigen.Leading:
        covariance = (distributed.total(scatter(x, self.mean)) / count).to(x.dtype)
        return eigen.leading(covariance, self.n_components, self.energy)

    def _forward(self, x: Tensor) -> Tensor:
        return product(x.flatten(1) - self.mean, self.components)
