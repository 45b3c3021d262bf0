"""The kernel support vector machine: solved by LIBSVM, evaluated in torch."""

import itertools
from typing import Any

import torch
from torch import Tensor

from sartorch.core import numerics
from sartorch.core.checks import check_float
from sartorch.core.groups import groups_of
from sartorch.core.in_place import clamp_
from sartorch.core.linalg.products import require_gram_fits
from sartorch.core.step import Classifier
from sartorch.core.validation import folds, rank_in_class
from sartorch.errors import InputError
from sartorch.features.kernels import RBF, Kernel, check_kernel

_PENALTIES = (10.0, 1.0, 100.0)  # in both lists a tie goes to the earlier value
_WIDTHS = (1.0, 0.25, 4.0, 0.0625)  # gamma times the samples' total variance
_SEARCH_SAMPLES = 3000  # a bound on the time that the search takes
_FEW_FEATURES = 100  # up to here LIBSVM's own kernel beats a Gram matrix


class SVM(Classifier):
    """Support vector machine (SVM) with a soft margin, one-vs-one for more than two classes.

    With two classes the scores are ``∓d/2`` for the decision value ``d``. With more, they are each class's votes plus a
    tie-break of less than a third from the decision values, as scikit-learn's ``decision_function`` gives them.

    Args:
        C: The penalty. None chooses it by three-fold cross-validation.
        gamma: The factor in the kernel ``exp(-gamma |x - y|²)``. None chooses it likewise.
        kernel: Another kernel from ``sartorch.features``, in place of that one.

    Attributes:
        chosen: The ``C`` and ``gamma`` that were used.

    >>> SVM(C=1, gamma=1).fit(torch.tensor([[0.0], [3.0]]), [0, 1])(torch.tensor([[2.5]])).argmax(1)
    tensor([1])
    """

    chunk_values = 1 << 21
    mean: Tensor
    vectors: Tensor  # the support vectors, centred
    offsets: Tensor  # their own term in the RBF kernel's exponent, -gamma |v|²
    dual: Tensor  # [vectors, pairs of classes]
    intercept: Tensor
    signs: Tensor  # [pairs, classes]: 1 for the class that a positive decision favours, -1 for the other
    chosen: Tensor

    def __init__(self, C: float | None = None, gamma: float | None = None, kernel: Kernel | None = None) -> None:
        super().__init__()
        if gamma is not None and kernel is not None:
            raise InputError("gamma belongs to the default RBF kernel. Give gamma or kernel, not both.")
        self.C = None if C is None else check_float("C", C)
        self.gamma = None if gamma is None else check_float("gamma", gamma)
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
        self._adopt(solver, x, y)
        self.offsets = -gamma * self.vectors.square().sum(1)
        self.chosen = x.new_tensor([penalty, gamma])

    def _adopt(self, solver: Any, x: Tensor, y: Tensor) -> None:
        """Take over LIBSVM's solution, with a column of coefficients for each pair of classes."""
        support = torch.from_numpy(solver.support_).to(x.device).long()
        labels = y[support]
        packed = torch.from_numpy(solver.dual_coef_).to(x)  # a vector has a row for each class but its own
        classes = len(solver.classes_)
        pairs = list(itertools.combinations(range(classes), 2))
        sign = 1 if classes > 2 else -1  # scikit-learn turns LIBSVM's sign round for two classes
        self.dual = x.new_zeros(len(support), len(pairs))
        self.signs = x.new_zeros(len(pairs), classes)
        for pair, (first, second) in enumerate(pairs):
            self.dual[:, pair] = packed[second - 1] * (labels == first) + packed[first] * (labels == second)
            self.signs[pair, first] = sign
            self.signs[pair, second] = -sign
        self.vectors = x[support]
        self.intercept = torch.from_numpy(solver.intercept_).to(x)

    def _search(self, x: Tensor, y: Tensor) -> tuple[float, float]:
        """Return ``C`` and ``gamma``: as given, or those with the fewest cross-validation errors."""
        gammas = [self.gamma or 1.0]  # with another kernel it is recorded in ``chosen``, and not used
        if self.gamma is None and self.kernel is None:
            variance = float(x.square().sum(1).mean()) or 1.0
            gammas = [width / variance for width in _WIDTHS]
        penalties = [self.C] if self.C else _PENALTIES
        if len(gammas) * len(penalties) == 1 or int(y.bincount().min()) < 2:
            return penalties[0], gammas[0]
        kept = _balanced_subsample(y)
        x, y, groups = x[kept], y[kept], groups_of(self._groups(), kept)
        errors = {}
        for gamma in gammas:
            gram = (self.kernel or RBF(gamma)).gram(x)
            for penalty in penalties:
                errors[penalty, gamma] = _cross_validation_errors(gram, y, groups, penalty)
        return min(errors, key=lambda setting: errors[setting])

    def _forward(self, x: Tensor) -> Tensor:
        x = x.flatten(1) - self.mean
        values = self._rbf(x) if self.kernel is None else self.kernel(x, self.vectors)
        decisions = torch.addmm(self.intercept, values, self.dual)
        confidence = decisions @ self.signs
        classes = self.signs.shape[1]
        if classes == 2:
            return confidence / 2
        wins_less_losses = torch.where(decisions >= 0, 1.0, -1.0).to(x.dtype) @ self.signs
        votes = (wins_less_losses + (classes - 1)) / 2
        tie_break = confidence / (3 * (confidence.abs() + 1))  # scikit-learn's: within ±1/3, it outweighs no vote
        return votes + tie_break

    def _rbf(self, x: Tensor) -> Tensor:
        """Return ``exp(-gamma |x - v|²)`` for every support vector ``v``, from one matrix product."""
        gamma = self.chosen[1]
        scaled = gamma * x
        exponent = torch.addmm(self.offsets, 2 * scaled, self.vectors.T)
        exponent.sub_((scaled * x).sum(1, keepdim=True))
        return clamp_(exponent, numerics.LEAST_EXPONENT, 0.0).exp_()


def _balanced_subsample(y: Tensor) -> Tensor:
    """Return a mask of about ``_SEARCH_SAMPLES`` samples at most, in which no class has more than an equal share."""
    counts = y.bincount()
    strides = (counts * len(counts) / _SEARCH_SAMPLES).ceil().long()
    stride = strides[y] if len(y) > _SEARCH_SAMPLES else 1
    return rank_in_class(y) % stride == 0


def _cross_validation_errors(gram: Tensor, y: Tensor, groups: Tensor | None, penalty: float) -> int:
    """Return how many samples cross-validation gets wrong, given the kernel of every pair."""
    errors = 0
    for held in folds(y, count=3, groups=groups):
        solver = _solve(gram[~held][:, ~held], y[~held], C=penalty, kernel="precomputed")
        answers = solver.predict(gram[held][:, ~held].cpu().numpy())
        errors += int((answers != y[held].cpu().numpy()).sum())
    return errors


def _solve(x: Tensor, y: Tensor, **settings: Any) -> Any:
    from sklearn.svm import SVC

    solver = SVC(cache_size=500, random_state=0, **settings)  # the cache is in MB
    return solver.fit(x.cpu().double().numpy(), y.cpu().numpy())
