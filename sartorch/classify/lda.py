"""Linear discriminant analysis."""

import torch
from torch import Tensor

from sartorch.core.checks import check_float
from sartorch.core.linalg.products import require_gram_fits, scatter
from sartorch.core.step import Classifier

# This share of each feature's variance keeps a singular covariance solvable (duplicates, one chip a class), and is too
# small to move any other.
_RIDGE = 1e-9
_CONSTANT_VARIANCE = 1e9  # stands in for that of a feature that never varies, whose ridge is then 1


class LDA(Classifier):
    """Linear discriminant analysis (LDA): Gaussian classes with one covariance ``Γ``.

    Scores are ``mᵀΓ⁻¹(x - m/2) + ln P``, so softmax gives posteriors.

    Args:
        shrinkage: Blend ``Γ`` with this share of a sphere of equal trace. It helps with few samples a feature.

    >>> lda = LDA().fit(torch.tensor([[0.0], [1.0], [4.0], [5.0]]), [0, 0, 1, 1])
    >>> lda(torch.tensor([[2.5]])).softmax(1)
    tensor([[0.5000, 0.5000]])
    """

    mean: Tensor
    weight: Tensor
    bias: Tensor

    def __init__(self, shrinkage: float = 0.0) -> None:
        super().__init__()
        self.shrinkage = check_float("shrinkage", shrinkage, 0, 1, "[]")
        self._declare("mean", "weight", "bias")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        x = x.flatten(1)
        require_gram_fits(x.shape[1], "LDA", "Put PCA before it.")
        self.mean = x.mean(0)
        centred = (x - self.mean).double()
        counts = y.bincount()
        means = centred.new_zeros(len(counts), x.shape[1]).index_add_(0, y, centred) / counts[:, None]
        variance = centred.square().mean(0)
        pooled = scatter(centred.sub_(means[y])) / len(x)
        sphere = self.shrinkage * pooled.diagonal().mean()
        ridge = _RIDGE * torch.where(variance > 0, variance, _CONSTANT_VARIANCE)
        pooled.mul_(1 - self.shrinkage)
        pooled.diagonal().add_(sphere + ridge)
        weight = torch.cholesky_solve(means.T, torch.linalg.cholesky(pooled))
        log_priors = (counts.double() / len(x)).log()
        self.weight = weight.to(x.dtype)
        self.bias = (log_priors - (means.T * weight).sum(0) / 2).to(x.dtype)

    def _forward(self, x: Tensor) -> Tensor:
        return torch.addmm(self.bias, x.flatten(1) - self.mean, self.weight)
