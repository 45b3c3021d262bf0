"""Principal component analysis, plain and in a kernel's feature space."""

from typing import Any

import torch
from torch import Tensor

from sartorch.core.checks import check_int
from sartorch.core.incremental import Incremental
from sartorch.core.linalg import eigen
from sartorch.core.linalg.moments import Moments, moments_of_rows, sum_of_rows
from sartorch.core.linalg.products import gram, require_gram_fits, scatter
from sartorch.core.runtime import distributed
from sartorch.core.runtime.precision import without_autocast
from sartorch.core.step import Step
from sartorch.features.kernels import Kernel, Nystroem, check_kernel


class PCA(Incremental):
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

    _sums_over_processes = True
    _tunable = ("components",)
    mean: Tensor
    components: Tensor
    spectrum: Tensor

    def __init__(self, n_components: int | None = None, energy: float | None = None) -> None:
        super().__init__()
        self.n_components, self.energy = eigen.check_count(n_components, energy)
        self._declare("mean", "components", "spectrum")

    @without_autocast()
    def inverse_transform(self, features: Tensor) -> Tensor:
        """Return the samples that ``features``, ``[N, components]``, stand for, in the training samples' shape."""
        inverse = torch.linalg.pinv(self.components)  # the transpose, unless they were tuned
        flat = features.to(self.mean.dtype) @ inverse + self.mean
        return flat.reshape(-1, *self.fitted_input.shape[1:])

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> Tensor | None:
        x = distributed.own_share(x.flatten(1))
        count = sum(distributed.from_all(len(x)))
        self.mean = (distributed.total(sum_of_rows(x)) / count).to(x.dtype)
        # With fewer samples than values, the Gram matrix is smaller than the covariance, and has its eigenvalues.
        side = x.shape[1] if self._is_distributed() else min(x.shape)
        if found := self._by_products(x, count, side):
            _, self.components, self.spectrum = found
            return None
        require_gram_fits(side, "PCA", "Ask for a few n_components, crop the chips, or use TwoStagePCA.")
        if side == x.shape[1]:
            covariance = (distributed.total(scatter(x, self.mean)) / count).to(x.dtype)
            _, self.components, self.spectrum = eigen.leading(covariance, self.n_components, self.energy)
            return None
        centred = x - self.mean
        values, mix, self.spectrum = eigen.leading(gram(centred) / count, self.n_components, self.energy)
        lengths = (count * values).sqrt()
        components = centred.T @ mix / lengths  # the Gram matrix's eigenvectors say how to mix the samples
        signs = eigen.signs_of(components)
        self.components = components * signs
        return mix * (lengths * signs) if eigen.drops_small(self.energy) else None

    def _rows_to_hold(self, like: Tensor, classes: int) -> int:
        return like[0].numel()

    def _summed(self, x: Tensor, y: Tensor, classes: list[Any]) -> Moments:
        require_gram_fits(x[0].numel(), "PCA", "Crop the chips, or use TwoStagePCA.")
        return moments_of_rows(x)

    def _solve(self, sums: Moments, like: Tensor) -> None:
        covariance = (sums.scatter / sums.counts).to(like.dtype)
        _, self.components, self.spectrum = eigen.leading(covariance, self.n_components, self.energy)
        self.mean = sums.means[0].to(like.dtype)

    def _by_products(self, x: Tensor, count: int, side: int) -> eigen.Leading | None:
        """Find the components by Lanczos iteration, or return None where a square matrix of this ``side`` is faster."""
        wanted = self.n_components
        if wanted is None or side <= 40 * wanted + 2000:  # a rule of thumb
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

    def _forward(self, x: Tensor) -> Tensor:
        return (x.flatten(1) - self.mean) @ self.components


class KernelPCA(Step):
    """Kernel PCA (KPCA), which is PCA in a kernel's feature space: ``[N, ...]`` to ``[N, components]``.

    With the centred Gram matrix ``Θ Λ Θᵀ``, a sample's features are its centred kernel values times ``Θ Λ^-½``.
    Of an indefinite kernel, the positive part is kept.

    Args:
        kernel: ``Volterra``, ``Tanh``, ``RBF`` or ``Linear``.
        n_components: How many components to keep. Few of them are found without a full decomposition.
        energy: Or: keep the fewest that hold this share of the eigenvalues' sum. With neither, keep all.
        max_exact: With more samples than this, the Nyström approximation is used, whose memory does not grow.
        landmarks: How many samples that approximation keeps.
        seed: For drawing the landmarks.

    Attributes:
        spectrum: The variance along each component that was computed, kept or not.

    >>> from sartorch.features import Volterra
    >>> KernelPCA(Volterra(2), n_components=3).fit_transform(torch.rand(10, 4, 4)).shape
    torch.Size([10, 3])
    """

    needs_fit = True
    _tunable = ("projection",)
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
        self.max_exact = check_int("max_exact", max_exact, least=0)
        self.landmarks = check_int("landmarks", landmarks)
        self.seed = check_int("seed", seed, 0)
        self._declare("samples", "kernel_mean", "projection", "spectrum")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> Tensor | None:
        x = x.flatten(1)
        if len(x) > max(self.max_exact, self.landmarks):
            self._fit_nystroem(x)
            return None
        require_gram_fits(len(x), "KernelPCA", "Lower max_exact, so that the Nyström approximation is used.")
        self.samples = x.clone(memory_format=torch.contiguous_format)
        matrix = self.kernel.gram(self.samples)
        scale = float(matrix.diagonal().abs().max())  # before centring, which leaves errors of this size's rounding
        self.kernel_mean = matrix.mean(0)
        # Centring in feature space takes away the columns' means, and then the means that are left in the rows.
        row_means = self.kernel_mean - self.kernel_mean.mean()
        matrix.sub_(self.kernel_mean).sub_(row_means[:, None])
        values, vectors, spectrum = eigen.leading(matrix, self.n_components, self.energy, scale)
        # Columns that sum to zero centre a new sample's kernel values as they project them.
        self.projection = (vectors - vectors.mean(0)) / values.sqrt()
        self.spectrum = spectrum / len(x)
        return self.projection.detach() * values  # Θ Λ^½, so that the Gram matrix is not needed a second time

    def _fit_nystroem(self, x: Tensor) -> None:
        """Fit a plain PCA to the Nyström features, whose covariance is summed chunk by chunk."""
        basis = Nystroem(self.kernel, x, self.landmarks, self.seed)
        # The sums are taken about the landmarks' own mean, which is near the true one, so that they lose no digits.
        rough_kernel_mean = self.kernel.gram(basis.samples).mean(0)
        origin = rough_kernel_mean @ basis.whitening
        moments = x.new_zeros(()).double()
        sums = x.new_zeros(()).double()
        for features in basis.features(x):
            moments = scatter(features, origin).add_(moments)
            sums = sums + (features - origin).sum(0).double()
        count = len(x)
        covariance = (moments / count - torch.outer(sums, sums) / count**2).to(x.dtype)
        _, vectors, self.spectrum = eigen.leading(covariance, self.n_components, self.energy)
        self.samples = basis.samples
        self.projection = basis.whitening @ vectors
        mean_from_origin = (sums / count).to(x.dtype)
        self.kernel_mean = rough_kernel_mean + basis.colouring @ mean_from_origin

    def _forward(self, x: Tensor) -> Tensor:
        centred = self.kernel(x.flatten(1), self.samples) - self.kernel_mean
        return centred @ self.projection
