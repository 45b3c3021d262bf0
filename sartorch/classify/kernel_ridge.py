"""Kernel ridge regression (KRR) as a classifier."""

from torch import Tensor

from sartorch.classify.margins import centred_scores
from sartorch.classify.one_hot import one_hot_targets
from sartorch.classify.ridge_search import ALPHAS, GAMMAS, best_channel_weights, best_settings
from sartorch.core.checks import check_float
from sartorch.core.groups import Grouping, groups_of
from sartorch.core.step import Classifier
from sartorch.core.transfer import tensor_on
from sartorch.core.validation import at_most_about, first_of_each
from sartorch.features.ridge import Ridge


class KernelRidge(Classifier):
    """Kernel ridge regression (KRR) of one-hot targets on an RBF kernel, in closed form.

    A score is near 1 for a clear case, and all fall to ``1 / classes`` far from the training samples. Where classes
    differ in size, a target is divided by the root of its class's.

    Args:
        alpha: The ridge penalty. None chooses it by closed-form leave-one-out (LOO) cross-validation.
        gamma: The kernel is ``exp(-gamma d² / m)``, where ``m`` is the mean squared distance between training samples.
            None chooses it likewise.
        max_exact: With more samples than this, the Nyström approximation is used, whose memory does not grow.
        landmarks: How many samples that approximation keeps.
        seed: For drawing them.
        closeness: Move each sample's scores alike, so that their mean is ``exp(-d² / m)`` for the nearest training
            sample. ``Calibrated`` then detects out-of-distribution samples.
        rank: Compare samples in a subspace of this rank, where there are over twice as many samples and features.
            That makes the exact form smaller and faster. What lies outside it still counts as distance.
        weigh_channels: Where samples are the feature maps of several channels, ``[C, maps, H, W]`` as ``HOG`` gives
            them, choose a weight for each channel by LOO cross-validation.

    Attributes:
        chosen: The ``alpha`` and ``gamma`` that were used.
        channel_weights: Empty if the channels were not weighed.

    >>> import torch
    >>> KernelRidge().fit(torch.eye(2), [0, 1])(torch.eye(2)).argmax(1)
    tensor([0, 1])
    """

    chosen: Tensor
    channel_weights: Tensor

    def __init__(
        self,
        alpha: float | None = 0.001,
        gamma: float | None = 1.0,
        max_exact: int = 12_000,
        landmarks: int = 4000,
        seed: int = 0,
        closeness: bool = False,
        rank: int | None = None,
        weigh_channels: bool = True,
    ) -> None:
        super().__init__()
        self.alpha = None if alpha is None else check_float("alpha", alpha)
        self.gamma = None if gamma is None else check_float("gamma", gamma)
        self.ridge = Ridge(max_exact, landmarks, seed, rank)
        vars(self).update(self.ridge.settings())  # a component keeps each argument under its own name
        self.closeness = self.tells_closeness = bool(closeness)
        self.weigh_channels = bool(weigh_channels)
        self._declare("chosen", "channel_weights")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self._choose_channel_weights(x, y, self._groups())
        x = self._rows(x)
        alpha, gamma = self._choose(x, y, self._groups())
        self.ridge.solve(x, _targets(y, x), alpha, gamma)

    def _fit_and_validate(self, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping) -> Tensor | None:
        if not self.ridge.is_exact_for(len(x)):
            return None
        originals = first_of_each(grouping.sources).nonzero()[:, 0]  # a copy in a search would leak its label
        labels, groups = y[originals], groups_of(grouping.groups, originals)
        weighed = x[originals] if self._has_channels_to_weigh(x) else x[:0]  # other samples need not be copied
        self._choose_channel_weights(weighed, labels, groups)
        x = self._rows(x)
        alpha, gamma = self._choose(x[originals], labels, groups, len(x) / len(originals))
        estimates, nearest = self.ridge.solve_and_validate(x, _targets(y, x), alpha, gamma, grouping.together())
        return self._scores(estimates, nearest)

    def _has_channels_to_weigh(self, x: Tensor) -> bool:
        return self.weigh_channels and x.dim() == 5

    def _choose_channel_weights(self, x: Tensor, y: Tensor, groups: Tensor | None) -> None:
        self.channel_weights = x.new_empty(0)
        if self._has_channels_to_weigh(x):
            some = at_most_about(1000, y)
            self.channel_weights = best_channel_weights(x[some], _targets(y[some], x), groups_of(groups, some))

    def _rows(self, x: Tensor) -> Tensor:
        if self.channel_weights.numel() > 0:
            x = x.flatten(2) * self.channel_weights[:, None]
        return x.flatten(1)

    def _choose(self, x: Tensor, y: Tensor, groups: Tensor | None, copies: float = 1.0) -> tuple[float, float]:
        """The given settings, with the best for those that are None. Each sample stands for so many ``copies``."""
        alpha, gamma = self.alpha, self.gamma
        if alpha is None or gamma is None:
            some = at_most_about(1000, y)  # each candidate costs their number cubed
            alphas = ALPHAS if alpha is None else [alpha]
            gammas = GAMMAS if gamma is None else [gamma]
            alpha, gamma = best_settings(x[some], _targets(y[some], x), alphas, gammas, groups_of(groups, some))
        if self.alpha is None:
            alpha *= copies  # they add to a sample's weight, and not to the evidence
        self.chosen = tensor_on(x.device, [alpha, gamma], x.dtype)
        return alpha, gamma

    def _forward(self, x: Tensor) -> Tensor:
        kernel_values = self.ridge.kernel_values(self._rows(x))
        return self._scores(self.ridge.estimates(kernel_values), kernel_values.amax(1))

    def _scores(self, estimates: Tensor, nearest: Tensor) -> Tensor:
        """From the ridge's estimates, and each sample's kernel value with its nearest training sample."""
        if not self.closeness:
            return estimates + 1 / estimates.shape[1]
        gamma = self.chosen[1]
        return centred_scores(estimates) + nearest.pow(1 / gamma)[:, None]


def _targets(y: Tensor, like: Tensor) -> Tensor:
    """The same share comes off every class. Taking each one's own mean off would count its size against it."""
    targets = one_hot_targets(y, like)
    return targets - 1 / targets.shape[1]
