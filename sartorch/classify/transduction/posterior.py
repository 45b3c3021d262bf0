"""A Gaussian process over a set of chips, whose kernel is learnt from their few labels.

Each feature space offers two kernels. One is radial, as in kernel ridge regression, and does not depend on the
unlabelled chips. The other follows the graph, and so propagates labels. The marginal likelihood of the labels weighs
them all. Unlike cross-validation, it stays valid when the labelled chips were chosen for being hard and far apart.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.classify.scores import centred_scores, top2_margin
from sartorch.classify.transduction.propagation import LabelPropagation
from sartorch.classify.transduction.spaces import FeatureSpace
from sartorch.classify.wrappers import fit_inverse_temperature
from sartorch.core import numerics
from sartorch.core.validation import at_most_about

_MOST_LABELS = 1500  # that the process is conditioned on; the cost is their number cubed
_MOST_WEIGHED = 200  # on which the kernels are weighted
_ROWS_AT_ONCE = 4096
_LEAST_NOISE = 0.02  # against the kernel's variance of 1
_MOST_OFFSET = 4.0  # likewise; many labels of one class would raise it until float32 fails
_SURE = 0.95  # a model's probability from which its answer may stand for a label
_ANCHORS = 20  # such answers
_PRIOR_LABELS = 2.0  # the kernels count as equal by the evidence of so many labels
_USUAL_SHARPNESS = 1.5  # of the softmax over standard scores, before the labels have measured it
_MOST_NOISE = 0.45  # vehicles, aircraft and buildings have under 0.35, and ships that look alike over 0.5
_LEAST_CONFIDENCE = 0.6


class _Kernel(NamedTuple):
    features: Tensor
    is_radial: bool  #: or else linear

    def __call__(self, rows: Tensor, columns: Tensor) -> Tensor:
        left, right = self.features[rows], self.features[columns]
        if not self.is_radial:
            return left @ right.T
        exponent = torch.addmm(-right.square().sum(1), left, right.T, alpha=2).sub_(left.square().sum(1, keepdim=True))
        return exponent.clamp_(numerics.LEAST_EXPONENT, 0).exp_()


class Posterior:
    """What the labelled chips say of all: a Gaussian process regression of their one-hot classes.

    Args:
        spaces: Those of the ``N`` chips.
        y: ``[N]`` class positions, and -1 for a chip without a label. There may be no label at all.
        classes: How many classes there are.
        start: ``[N, classes]``: a model's probabilities. The process then learns what that model gets wrong.

    Attributes:
        weights: Of each space's radial kernel and then its graph's, and last of the kernel on ``start``. They sum to 1.
        noise: The variance of a label that no kernel explains, on that scale.
    """

    def __init__(self, spaces: Sequence[FeatureSpace], y: Tensor, classes: int, start: Tensor | None = None) -> None:
        self.y = y
        self.classes = classes
        self.kernels = [
            kernel for space in spaces for kernel in (_Kernel(space.features, True), _Kernel(space.spectral, False))
        ]
        columns = max(2, classes)  # a single class stands against all that is not yet known
        like = spaces[0].features
        self.prior_mean = like.new_zeros(len(y), columns)
        self.start = None
        if start is not None:
            self.start = _smoothed(start, spaces[0].graph)
            self.kernels.append(_Kernel(start.sqrt(), False))
            self.prior_mean = centred_scores(self.start)

        self.targets = y if self.start is None else _anchored(y, self.start)
        self.known = _some_of((self.targets >= 0).nonzero()[:, 0], self.targets, _MOST_LABELS)
        weighed = _some_of(self.known, self.targets, _MOST_WEIGHED)
        matrices = torch.stack([kernel(weighed, weighed) for kernel in self.kernels])
        weights = kernel_weights(matrices, self._residuals(weighed))
        self.weights, self.noise = weights[:-2], weights[-1] + _LEAST_NOISE
        self.offset = weights[-2].clamp_max(_MOST_OFFSET)

        covariance = self.covariance(self.known, self.known)
        covariance.diagonal().add_(self.noise)
        self.precision = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
        residuals = self._residuals(self.known)
        self.coefficients = self.precision @ residuals
        misfit = (self.coefficients * residuals).sum() / (columns - 1)
        self.amplitude = (misfit + 1 / columns) / (len(self.known) + 1)  # as if one label had been a sheer guess

    def _residuals(self, rows: Tensor) -> Tensor:
        columns = torch.arange(self.prior_mean.shape[1], device=rows.device)
        one_hot = (self.targets[rows, None] == columns).to(self.prior_mean.dtype)
        return centred_scores(one_hot) - self.prior_mean[rows]

    def covariance(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Return the prior covariance between the chips at these indices. A constant in it learns the class sizes."""
        total = self.offset.expand(len(rows), len(columns)).clone()
        for weight, kernel in zip(self.weights, self.kernels, strict=True):
            total.addcmul_(kernel(rows, columns), weight)
        return total

    @cached_property
    def standard_scores(self) -> Tensor:
        """``[N, classes]``: each class's mean over the standard deviation. A labelled chip's own label is left out."""
        means, variances = [], []
        for rows in torch.arange(len(self.y), device=self.y.device).split(_ROWS_AT_ONCE):
            covariance = self.covariance(rows, self.known)
            means.append(covariance @ self.coefficients)
            explained = ((covariance @ self.precision) * covariance).sum(1)
            variances.append((1 + self.offset - explained).clamp_min(0) + self.noise)
        mean, variance = torch.cat(means), torch.cat(variances)
        variance[self.known] = 1 / self.precision.diagonal()
        mean[self.known] = self._residuals(self.known) - self.coefficients * variance[self.known, None]
        return (self.prior_mean + mean) / (self.amplitude * variance[:, None]).sqrt()

    @cached_property
    def probabilities(self) -> Tensor:
        """``[N, classes]``, calibrated on the labels. A labelled chip's own label is left out."""
        if self.start is not None and bool((self.y < 0).all()):
            return self.start
        sharpness = self.amplitude.new_tensor(_USUAL_SHARPNESS)
        judged = self.known[self.labels_in_class()[self.known] > 1]
        if len(judged):
            measured = fit_inverse_temperature(self.standard_scores[judged], self.y[judged])
            sharpness = sharpness.lerp(measured.clamp_max(3 * _USUAL_SHARPNESS), len(judged) / (len(judged) + 10))
        return (sharpness * self.standard_scores).softmax(1)[:, : self.classes]

    def completed(self) -> Tensor:
        """Return ``y`` with the likeliest class for each unlabelled chip that is worth training on.

        None is where much of the labels' variance is noise: classes then mix, and a guess adds only its errors.
        """
        if self.classes < 2 or self.noise > _MOST_NOISE:
            return self.y
        confidence, likeliest = self.probabilities.max(1)
        return torch.where((self.y < 0) & (confidence >= _LEAST_CONFIDENCE), likeliest, self.y)

    def labels_in_class(self) -> Tensor:
        """Return for each chip how many have its label; 0 if it has none."""
        return (self.y + 1).bincount()[self.y + 1] * (self.y >= 0)


def _smoothed(probabilities: Tensor, graph: LabelPropagation) -> Tensor:
    """Let a model's doubtful answers follow their neighbours', as far as its answers and the graph agree at all."""
    propagated = graph(probabilities.new_full(probabilities.shape[:1], -1, dtype=torch.long), probabilities)
    agreement = (propagated.argmax(1) == probabilities.argmax(1)).to(probabilities.dtype).mean()
    doubt = (1 - top2_margin(probabilities)).clamp_min(0).sqrt()
    return probabilities.lerp(propagated, agreement * doubt[:, None])


def _anchored(y: Tensor, probabilities: Tensor) -> Tensor:
    """Return the labels, and a model's answers for some chips that it is sure of.

    Labels are given where the model errs. Without those answers, the process would take it to err everywhere.
    """
    confidence, answers = probabilities.max(1)
    sure = ((y < 0) & (confidence >= _SURE)).nonzero()[:, 0]
    anchors = _some_of(sure, answers, _ANCHORS)
    return y.index_copy(0, anchors, answers[anchors])


def _some_of(labelled: Tensor, y: Tensor, most: int) -> Tensor:
    """Return about ``most`` of these chips, with some of each class."""
    return labelled[at_most_about(most, y[labelled])]


def kernel_weights(matrices: Tensor, targets: Tensor) -> Tensor:
    """Return the weights of kernel matrices ``[kernels, n, n]``, of a constant and of noise that best explain targets.

    Those of the kernels sum to 1. Each round multiplies a weight by the root of how much of the targets its kernel
    explains over how much it is expected to, which raises the marginal likelihood (a minorise-maximise algorithm).
    """
    count, columns = targets.shape
    identity = torch.eye(count, dtype=torch.float64, device=targets.device)
    terms = torch.cat([matrices.double(), torch.ones_like(identity)[None], identity[None]])
    targets = targets.double()
    freedom = columns - 1  # a chip's targets sum to zero
    targets = targets / (targets.square().mean() * columns / freedom).clamp_min(numerics.TINY).sqrt()
    equal = terms.new_full((len(terms),), 1 / len(terms))
    weights = equal
    for _ in range(25):
        precision = torch.linalg.inv_ex(torch.tensordot(weights, terms, 1)).inverse
        coefficients = precision @ targets
        explained = terms.flatten(1) @ (coefficients @ coefficients.T).flatten()
        expected = freedom * (terms.flatten(1) @ precision.flatten())
        prior = _PRIOR_LABELS / weights
        weights = weights * ((explained + prior * equal / weights) / (expected + prior)).sqrt()
    return (weights / weights[:-2].sum()).to(matrices.dtype)
