"""A Gaussian process that corrects a detector's log odds. With no verdict near a candidate, the correction is zero.

It is fitted by Laplace's approximation (Rasmussen and Williams, Gaussian Processes for Machine Learning, chapter 3), as
a logistic regression on Nyström features of the kernel. Fitting is small, and done on the CPU in float64.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from sartorch.core.component import Component

_MOST_CENTRES = 300  # up to so many examples, the kernel is exact
_LEAST_SPREAD = 0.1  # of a feature, so that one which hardly varies is not blown up
_AMPLITUDES = (0.5, 1.0, 2.0, 4.0)  # the prior's spreads in log odds, of which the evidence chooses
_NEWTON_STEPS = 30


class Correction(Component):
    """Maps features ``[K, F]`` to what is added to each candidate's log odds of being a target."""

    mean: Tensor
    spread: Tensor
    centres: Tensor  # standardised features of examples
    weights: Tensor  # of the kernel around each

    def __init__(self) -> None:
        super().__init__()
        self._declare("mean", "spread", "centres", "weights")

    def forward(self, features: Tensor) -> Tensor:
        return (self.kernel(features) * self.weights).sum(1)

    def kernel(self, features: Tensor) -> Tensor:
        """Return the covariance ``[K, centres]``. Its constant part moves the threshold, its linear part carries
        trends beyond the examples, and its Gaussian part follows kinds of clutter."""
        points = self.standardised(features)
        products = points @ self.centres.T / points.shape[1]
        distances = points.square().mean(1, keepdim=True) + self.centres.square().mean(1) - 2 * products
        return 0.25 + products + (-distances).exp()

    def standardised(self, features: Tensor) -> Tensor:
        """Return the features in units of their spread, with outliers drawn in."""
        return ((features - self.mean) / self.spread).clamp(-3.0, 3.0)

    def span(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Take the scale and the centres from these features.

        Returns:
            Their Nyström features, and the matrix that turns coefficients of those into ``weights``.
        """
        self.mean = features.mean(0)
        self.spread = features.std(0, correction=0).clamp_min(_LEAST_SPREAD)
        chosen = torch.linspace(0, len(features) - 1, min(len(features), _MOST_CENTRES), device="cpu").round().long()
        self.centres = self.standardised(features[chosen])
        variances, axes = torch.linalg.eigh(self.kernel(features[chosen]))
        is_kept = variances > 1e-4 * variances[-1]
        projection = axes[:, is_kept] / variances[is_kept].sqrt()
        return self.kernel(features) @ projection, projection


class Laplace(NamedTuple):
    """The Gaussian posterior of a logistic regression's coefficients."""

    mode: Tensor
    factor: Tensor  #: the Cholesky factor of its precision
    log_evidence: float


def best_posterior(basis: Tensor, prior: Tensor, truths: Tensor) -> Laplace:
    """Return the ``posterior`` under the amplitude that makes the verdicts likeliest."""
    return max((posterior(basis, prior, truths, each) for each in _AMPLITUDES), key=lambda each: each.log_evidence)


def posterior(basis: Tensor, prior: Tensor, truths: Tensor, amplitude: float) -> Laplace:
    """Fit ``prior + basis @ coefficients`` to the ``truths`` as log odds, by Newton's method with backtracking."""
    truths = truths.to(basis)
    precision = torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device) / amplitude**2

    def loss(mode: Tensor) -> float:
        misfit = binary_cross_entropy_with_logits(prior + basis @ mode, truths, reduction="sum")
        return float(misfit + mode @ precision @ mode / 2)

    mode = basis.new_zeros(basis.shape[1])
    for _ in range(_NEWTON_STEPS):
        chances = (prior + basis @ mode).sigmoid()
        factor = torch.linalg.cholesky(precision + basis.T * (chances * (1 - chances)) @ basis)
        gradient = basis.T @ (chances - truths) + precision @ mode
        step = torch.cholesky_solve(gradient[:, None], factor)[:, 0]
        if float(gradient @ step) < 1e-6:
            break
        while loss(mode - step) > loss(mode):
            step = step / 2
        mode = mode - step
    return Laplace(mode, factor, -loss(mode) - float((amplitude * factor.diagonal()).log().sum()))
