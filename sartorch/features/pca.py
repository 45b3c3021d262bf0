"""Principal component analysis."""

from torch import Tensor

from sartorch.core import eigen
from sartorch.core.products import gram, require_gram_fits, scatter
from sartorch.core.step import Step


class PCA(Step):
    """``Tᵀ(x - mean)`` for the covariance's leading eigenvectors ``T``: ``[N, ...]`` to ``[N, components]``.

    Args:
        n_components: How many components to keep.
        energy: Or: keep the fewest that hold this share of the variance. With neither, keep all.

    Attributes:
        spectrum: The variance along each component that was computed, kept or not.

    >>> import torch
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
        x = x.flatten(1)
        require_gram_fits(min(x.shape), "PCA", "Crop the chips, or use TwoStagePCA.")
        self.mean = x.mean(0)
        if len(x) < x.shape[1]:  # the Gram matrix is smaller, and has the same eigenvalues
            centred = x - self.mean
            values, mix, self.spectrum = eigen.leading(gram(centred) / len(x), self.n_components, self.energy)
            self.components = eigen.fix_signs(centred.T @ mix / (len(x) * values).sqrt())
        else:
            covariance = (scatter(x, self.mean) / len(x)).to(x.dtype)
            _, self.components, self.spectrum = eigen.leading(covariance, self.n_components, self.energy)

    def _forward(self, x: Tensor) -> Tensor:
        return (x.flatten(1) - self.mean) @ self.components
