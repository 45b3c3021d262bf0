"""Kernel ridge regression, for the steps that are built on it."""

import torch
from torch import Tensor

from sartorch.core.checks import number, whole
from sartorch.core.component import Component
from sartorch.core.products import require_gram_fits, scatter
from sartorch.errors import InputError
from sartorch.features.kernels import RBF
from sartorch.features.landmarks import Landmarks


class Ridge(Component):
    """Least squares with an RBF kernel whose width follows the data. ``KernelRidge`` describes the arguments."""

    mean: Tensor
    scale: Tensor
    samples: Tensor
    offsets: Tensor
    weights: Tensor

    def __init__(self, alpha: float, gamma: float, max_exact: int, landmarks: int, seed: int) -> None:
        super().__init__()
        self.alpha, self.gamma = number("alpha", alpha), number("gamma", gamma)
        self.max_exact, self.landmarks = whole("max_exact", max_exact, 0), whole("landmarks", landmarks)
        self.seed = whole("seed", seed, 0)
        self._declare("mean", "scale", "samples", "offsets", "weights")

    def solve(self, x: Tensor, targets: Tensor) -> None:
        """Fit rows ``x`` to rows of ``targets``."""
        self.mean, kernel = x.mean(0), RBF(1.0)
        x = x - self.mean
        spread = 2 * torch.linalg.vector_norm(x, dim=1).square().mean()  # the mean squared distance between samples
        self.scale = (self.gamma / torch.where(spread > 1e-10 * self.mean.square().sum(), spread, 1)).sqrt()
        x.mul_(self.scale)
        if len(x) <= max(self.max_exact, self.landmarks):
            require_gram_fits(len(x), "KernelRidge", "Lower max_exact.")
            self.samples, self.weights = x, _regularised(kernel.gram(x), targets, self.alpha)
        else:
            basis = Landmarks(kernel, x, self.landmarks, self.seed)
            normal, moment = x.new_zeros(()).double(), x.new_zeros(()).double()
            for features, wanted in zip(basis.features(x), targets.split(2048), strict=True):
                normal, moment = scatter(features).add_(normal), moment + (features.T @ wanted).double()
            self.samples = basis.samples
            self.weights = basis.whitening @ _regularised(normal, moment, self.alpha).to(x.dtype)
        self.offsets = -torch.linalg.vector_norm(self.samples, dim=1).square()

    def forward(self, x: Tensor) -> Tensor:
        x = (x - self.mean) * self.scale
        exponent = torch.addmm(self.offsets, x, self.samples.T, alpha=2).sub_(x.square().sum(1, keepdim=True))
        return exponent.clamp_(-60, 0).exp_() @ self.weights


def _regularised(matrix: Tensor, targets: Tensor, alpha: float) -> Tensor:
    """``(matrix + alpha I)⁻¹ targets``, with more than ``alpha`` if rounding leaves the sum indefinite."""
    while True:
        matrix.diagonal().add_(alpha)
        factor, failed = torch.linalg.cholesky_ex(matrix.T)
        if not failed:
            halfway = torch.linalg.solve_triangular(factor, targets, upper=False)
            return torch.linalg.solve_triangular(factor.T, halfway, upper=True)
        if not bool(matrix.sum().isfinite()):
            raise InputError("The data's products overflow. Scale the samples first, for instance with UnitNorm.")
        alpha *= 10
