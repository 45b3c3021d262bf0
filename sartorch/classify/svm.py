"""The kernel support vector machine: solved by LIBSVM, evaluated in torch."""

import itertools
from typing import Any

import torch
from torch import Tensor

from sartorch.core.checks import number
from sartorch.core.products import require_gram_fits
from sartorch.core.step import Classifier
from sartorch.core.validation import folds, rank_in_class
from sartorch.errors import InputError
from sartorch.features.kernels import RBF, Kernel, check_kernel

_PENALTIES = (10.0, 1.0, 100.0)  # in both lists a tie goes to the earlier value
_WIDTHS = (1.0, 0.25, 4.0, 0.0625)  # gamma times the samples' total variance
_SEARCH_SAMPLES = 3000
_FEW_FEATURES = 100  # up to here LIBSVM's own kernel beats a Gram matrix


class SVM(Classifier):
    """A soft-margin SVM, one against one for more than two classes.

    With two classes the scores are ``∓d/2`` for the decision value ``d``. With more, they are each class's votes plus a
    tie-break of less than a third from the decision values, as scikit-learn's ``decision_function`` gives them.

    Args:
        C: The penalty. None chooses it by three-fold cross-validation.
        gamma: Of the kernel ``exp(-gamma |x - y|²)``. None chooses it likewise.
        kernel: Another kernel from ``sartorch.features``, in place of that one.

    Attributes:
        chosen: The ``C`` and ``gamma`` that were used.

    >>> SVM(C=1, gamma=1).fit(torch.tensor([[0.0], [3.0]]), [0, 1])(torch.tensor([[2.5]])).argmax(1)
    tensor([1])
    """

    chunk_values = 1 << 21
    mean: Tensor
    vectors: Tensor
    offsets: Tensor
    dual: Tensor  # [vectors, pairs of classes]
    intercept: Tensor
    signs: Tensor  # [pairs, classes]: 1 for the class that a positive decision favours, -1 for the other
    chosen: Tensor

    def __init__(self, C: float | None = None, gamma: float | None = None, kernel: Kernel | None = None) -> None:
        super().__init__()
        if gamma is not None and kernel is not None:
            raise InputError("gamma belongs to the default RBF kernel. Give gamma or kernel, not both.")
        self.C = None if C is None else number("C", C)
        self.gamma = None if gamma is None else number("gamma", gamma)
        self.kernel = None if kernel is None else check_kernel(kernel)
        self._declare("mean", "vectors", "offsets", "dual", "intercept", "signs", "chosen")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        x = x.flatten(1)
        self.mean = x.mean(0) if self.kernel is None else x.new_zeros(x.shape[1])
        x = x - self.mean
        penalty, gamma = self._search(x, y)
        if self.kernel is None and x.shape[1] <= _FEW_FEATURES:
            solver = _solve(x, y, C=penalty, gamma=gamma)
        else:
            require_gram_fits(len(x), "SVM", f"Reduce the features to {_FEW_FEATURES} with PCA or KernelPCA.")
            solver = _solve((self.kernel or RBF(gamma)).gram(x), y, C=penalty, kernel="precomputed")
        support = torch.from_numpy(solver.support_).to(x.device).long()
        coefficients, labels = torch.from_numpy(solver.dual_coef_).to(x), y[support]
        classes = len(solver.classes_)
        pairs = list(itertools.combinations(range(classes), 2))
        self.dual, self.signs = x.new_zeros(len(support), len(pairs)), x.new_zeros(len(pairs), classes)
        for pair, (first, second) in enumerate(pairs):  # LIBSVM packs a vector's coefficients against the other classes
            self.dual[:, pair] = coefficients[second - 1] * (labels == first) + coefficients[first] * (labels == second)
            self.signs[pair, first], self.signs[pair, second] = (1, -1) if classes > 2 else (-1, 1)
        self.vectors, self.intercept = x[support], torch.from_numpy(solver.intercept_).to(x)
        self.offsets = -gamma * self.vectors.square().sum(1)
        self.chosen = x.new_tensor([penalty, gamma])

    def _search(self, x: Tensor, y: Tensor) -> tuple[float, float]:
        """The given settings, or those with the fewest cross-validation errors."""
        variance = float(x.square().sum(1).mean()) or 1.0
        gammas = [self.gamma or 1.0] if self.gamma or self.kernel else [width / variance for width in _WIDTHS]
        penalties = [self.C] if self.C else _PENALTIES
        if len(gammas) * len(penalties) == 1 or int(y.bincount().min()) < 2:
            return penalties[0], gammas[0]
        strides = (y.bincount() * len(y.bincount()) / _SEARCH_SAMPLES).ceil().long()
        thinned = rank_in_class(y) % (strides[y] if len(x) > _SEARCH_SAMPLES else 1) == 0
        x, y, errors = x[thinned], y[thinned], {}
        for gamma in gammas:
            matrix = (self.kernel or RBF(gamma)).gram(x)
            for penalty in penalties:
                errors[penalty, gamma] = 0
                for held in folds(y, 3):
                    solver = _solve(matrix[~held][:, ~held], y[~held], C=penalty, kernel="precomputed")
                    answers = solver.predict(matrix[held][:, ~held].cpu().numpy())
                    errors[penalty, gamma] += int((answers != y[held].cpu().numpy()).sum())
        return min(errors, key=lambda setting: errors[setting])

    def _forward(self, x: Tensor) -> Tensor:
        x = x.flatten(1) - self.mean
        if self.kernel is not None:
            values = self.kernel(x, self.vectors)
        else:
            scaled = self.chosen[1] * x
            exponent = torch.addmm(self.offsets, scaled, self.vectors.T, alpha=2)
            values = exponent.sub_((scaled * x).sum(1, keepdim=True)).clamp_(-60, 0).exp_()
        decisions = torch.addmm(self.intercept, values, self.dual)
        confidence = decisions @ self.signs
        if self.signs.shape[1] == 2:
            return confidence / 2
        votes = (torch.where(decisions >= 0, 1.0, -1.0).to(x.dtype) @ self.signs + (self.signs.shape[1] - 1)) / 2
        return votes + confidence / (3 * (confidence.abs() + 1))


def _solve(x: Tensor, y: Tensor, **settings: Any) -> Any:
    from sklearn.svm import SVC

    return SVC(cache_size=500, random_state=0, **settings).fit(x.cpu().double().numpy(), y.cpu().numpy())
