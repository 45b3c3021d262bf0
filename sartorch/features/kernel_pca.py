"""Kernel principal component analysis."""

from typing import Any

from torch import Tensor

from sartorch.core import eigen
from sartorch.core.products import require_gram_fits
from sartorch.core.step import Step
from sartorch.features.kernels import Kernel, check_kernel


class KernelPCA(Step):
    """PCA in a kernel's feature space: ``[N, ...]`` to ``[N, components]``.

    With the centred Gram matrix ``Θ Λ Θᵀ``, a sample's features are its centred kernel values times ``Θ Λ^-½``.
    Of an indefinite kernel, the positive part is kept.

    Args:
        kernel: ``Volterra``, ``Tanh``, ``RBF`` or ``Linear``.
        n_components: How many components to keep. Few of them are found without a full decomposition.
        energy: Or: keep the fewest that hold this share of the eigenvalues' sum. With neither, keep all.

    Attributes:
        spectrum: The variance along each component that was computed, kept or not.

    >>> import torch
    >>> from sartorch.features import Volterra
    >>> KernelPCA(Volterra(2), n_components=3).fit_transform(torch.rand(10, 4, 4)).shape
    torch.Size([10, 3])
    """

    needs_fit = True
    samples: Tensor
    kernel_mean: Tensor
    projection: Tensor
    spectrum: Tensor

    def __init__(self, kernel: Kernel, n_components: int | None = None, energy: float | None = None) -> None:
        super().__init__()
        self.kernel = check_kernel(kernel)
        self.n_components, self.energy = eigen.check_count(n_components, energy)
        self._declare("samples", "kernel_mean", "projection", "spectrum")

    def fit_transform(self, x: Any, y: Any = None, azimuth: Any = None) -> Tensor:
        # The training features are Θ Λ^½, so the Gram matrix is not needed a second time.
        self.fit(x, y, azimuth)
        return self.projection * (len(self.samples) * self.spectrum[: self.projection.shape[1]])

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        require_gram_fits(len(x), "KernelPCA", "Fit on fewer samples.")
        self.samples = x.flatten(1).clone()
        matrix = self.kernel.gram(self.samples)
        scale = float(matrix.diagonal().abs().max())
        self.kernel_mean = matrix.mean(0)
        matrix.sub_(self.kernel_mean).sub_((self.kernel_mean - self.kernel_mean.mean())[:, None])
        values, vectors, spectrum = eigen.leading(matrix, self.n_components, self.energy, scale)
        # Columns that sum to zero centre a new sample's kernel values as they project them.
        self.projection = (vectors - vectors.mean(0)) / values.sqrt()
        self.spectrum = spectrum / len(x)

    def _forward(self, x: Tensor) -> Tensor:
        return (self.kernel(x.flatten(1), self.samples) - self.kernel_mean) @ self.projection
