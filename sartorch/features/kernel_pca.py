"""Kernel principal component analysis."""

from typing import Any

import torch
from torch import Tensor

from sartorch.core import eigen
from sartorch.core.checks import whole
from sartorch.core.products import require_gram_fits, scatter
from sartorch.core.step import Step
from sartorch.features.kernels import Kernel, check_kernel
from sartorch.features.landmarks import Landmarks


class KernelPCA(Step):
    """PCA in a kernel's feature space: ``[N, ...]`` to ``[N, components]``.

    With the centred Gram matrix ``Θ Λ Θᵀ``, a sample's features are its centred kernel values times ``Θ Λ^-½``.
    Of an indefinite kernel, the positive part is kept.

    Args:
        kernel: ``Volterra``, ``Tanh``, ``RBF`` or ``Linear``.
        n_components: How many components to keep. Few of them are found without a full decomposition.
        energy: Or: keep the fewest that hold this share of the eigenvalues' sum. With neither, keep all.
        max_exact: With more samples than this, the landmark (Nyström) form is used, whose memory does not grow.
        landmarks: How many samples that form keeps.
        seed: For drawing them.

    Attributes:
        spectrum: The variance along each component that was computed, kept or not.

    >>> from sartorch.features import Volterra
    >>> KernelPCA(Volterra(2), n_components=3).fit_transform(torch.rand(10, 4, 4)).shape
    torch.Size([10, 3])
    """

    needs_fit = True
    samples: Tensor
    kernel_mean: Tensor
    projection: Tensor
    spectrum: Tensor

    def __init__(
        self,
        kernel: Kernel,
        n_components: int | None = None,
        energy: float | None = None,
        max_exact: int = 12_000,
        landmarks: int = 3000,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.kernel = check_kernel(kernel)
        self.n_components, self.energy = eigen.check_count(n_components, energy)
        self.max_exact, self.landmarks = whole("max_exact", max_exact, 0), whole("landmarks", landmarks)
        self.seed = whole("seed", seed, 0)
        self._declare("samples", "kernel_mean", "projection", "spectrum")

    def fit_transform(self, x: Any, y: Any = None, azimuth: Any = None) -> Tensor:
        if len(x) > max(self.max_exact, self.landmarks):
            return super().fit_transform(x, y, azimuth)
        # The training features are Θ Λ^½, so the Gram matrix is not needed a second time.
        self.fit(x, y, azimuth)
        return self.projection * (len(self.samples) * self.spectrum[: self.projection.shape[1]])

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        if len(x) > max(self.max_exact, self.landmarks):
            return self._fit_landmarks(x.flatten(1))
        require_gram_fits(len(x), "KernelPCA", "Lower max_exact, so that landmarks are used.")
        self.samples = x.flatten(1).clone()
        matrix = self.kernel.gram(self.samples)
        scale = float(matrix.diagonal().abs().max())
        self.kernel_mean = matrix.mean(0)
        matrix.sub_(self.kernel_mean).sub_((self.kernel_mean - self.kernel_mean.mean())[:, None])
        values, vectors, spectrum = eigen.leading(matrix, self.n_components, self.energy, scale)
        # Columns that sum to zero centre a new sample's kernel values as they project them.
        self.projection = (vectors - vectors.mean(0)) / values.sqrt()
        self.spectrum = spectrum / len(x)

    def _fit_landmarks(self, x: Tensor) -> None:
        basis = Landmarks(self.kernel, x, self.landmarks, self.seed)
        centre = self.kernel.gram(basis.samples).mean(0)  # near the true mean, so that the sums lose no digits
        near, moments, sums = centre @ basis.whitening, x.new_zeros(()).double(), x.new_zeros(()).double()
        for features in basis.features(x):
            moments, sums = scatter(features, near).add_(moments), sums + (features - near).sum(0).double()
        covariance = (moments / len(x) - torch.outer(sums, sums) / len(x) ** 2).to(x.dtype)
        _, vectors, self.spectrum = eigen.leading(covariance, self.n_components, self.energy)
        self.samples, self.projection = basis.samples, basis.whitening @ vectors
        self.kernel_mean = centre + basis.colouring @ (sums / len(x)).to(x.dtype)

    def _forward(self, x: Tensor) -> Tensor:
        return (self.kernel(x.flatten(1), self.samples) - self.kernel_mean) @ self.projection
