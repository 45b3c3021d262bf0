"""Kernel ridge regression, for the steps that are built on it."""

import torch
from torch import Tensor

from sartorch.core import numerics
from sartorch.core.checks import number, require_no_overflow, whole
from sartorch.core.component import Component
from sartorch.core.products import require_gram_fits, scatter
from sartorch.features.kernels import RBF
from sartorch.features.landmarks import CHUNK_ROWS, Landmarks

#: A guard against division by zero: samples count as equal if their spread is under this share of their squared mean.
_LEAST_SPREAD = 1e-10


class Ridge(Component):
    """Least squares with an RBF kernel whose width follows the data. ``KernelRidge`` describes the arguments."""

    mean: Tensor
    scale: Tensor  # of the centred samples, so that the kernel's own gamma is 1
    samples: Tensor  # centred and scaled
    offsets: Tensor  # minus their squared lengths
    weights: Tensor

    def __init__(self, alpha: float, gamma: float, max_exact: int, landmarks: int, seed: int) -> None:
        super().__init__()
        self.alpha = number("alpha", alpha)
        self.gamma = number("gamma", gamma)
        self.max_exact = whole("max_exact", max_exact, least=0)
        self.landmarks = whole("landmarks", landmarks)
        self.seed = whole("seed", seed, 0)
        self._declare("mean", "scale", "samples", "offsets", "weights")

    def solve(self, x: Tensor, targets: Tensor) -> None:
        """Fit rows ``x`` to rows of ``targets``."""
        self.mean = x.mean(0)
        x = x - self.mean
        spread = 2 * _squared_lengths(x).mean()  # the mean squared distance between samples
        varied = spread > _LEAST_SPREAD * self.mean.square().sum()
        self.scale = (self.gamma / torch.where(varied, spread, 1)).sqrt()
        x.mul_(self.scale)
        if len(x) > max(self.max_exact, self.landmarks):
            self._solve_on_landmarks(x, targets)
        else:
            require_gram_fits(len(x), "KernelRidge", "Lower max_exact.")
            self.samples = x
            self.weights = _regularised(RBF(gamma=1.0).gram(x), targets, self.alpha)
        self.offsets = -_squared_lengths(self.samples)

    def _solve_on_landmarks(self, x: Tensor, targets: Tensor) -> None:
        """Linear ridge regression on the landmarks' features, whose normal equations are summed chunk by chunk."""
        basis = Landmarks(RBF(gamma=1.0), x, self.landmarks, self.seed)
        normal = x.new_zeros(()).double()
        moment = x.new_zeros(()).double()
        for features, wanted in zip(basis.features(x), targets.split(CHUNK_ROWS), strict=True):
            normal = scatter(features).add_(normal)
            moment = moment + (features.T @ wanted).double()
        feature_weights = _regularised(normal, moment, self.alpha).to(x.dtype)
        self.samples = basis.samples
        self.weights = basis.whitening @ feature_weights

    def forward(self, x: Tensor) -> Tensor:
        """The estimated targets of rows ``x``."""
        x = (x - self.mean) * self.scale
        # -|x - s|² = -|s|² + 2 x·s - |x|²
        exponent = torch.addmm(self.offsets, x, self.samples.T, alpha=2)
        exponent.sub_(x.square().sum(1, keepdim=True))
        kernel_values = exponent.clamp_(numerics.LEAST_EXPONENT, 0).exp_()
        return kernel_values @ self.weights


def _squared_lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1).square()


def _regularised(matrix: Tensor, targets: Tensor, alpha: float) -> Tensor:
    """``(matrix + alpha I)⁻¹ targets``, with more than ``alpha`` if rounding leaves the sum indefinite.

    It overwrites the diagonal of ``matrix``.
    """
    while True:
        matrix.diagonal().add_(alpha)
        factor, failed = torch.linalg.cholesky_ex(matrix.T)  # the same matrix, in LAPACK's column order
        if not failed:
            halfway = torch.linalg.solve_triangular(factor, targets, upper=False)
            return torch.linalg.solve_triangular(factor.T, halfway, upper=True)
        require_no_overflow(matrix)  # no alpha would mend that
        alpha *= 10
