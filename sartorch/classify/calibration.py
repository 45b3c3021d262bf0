"""Turning scores into probabilities, and refusing to answer."""

import logging

import torch
from torch import Tensor

from sartorch.core.checks import number, whole
from sartorch.core.devices import permutation
from sartorch.core.step import Step, Wrapper
from sartorch.core.validation import rank_in_class

log = logging.getLogger(__name__)

_MOST_HELD, _MOST_KEPT = 2000, 10_000  # one number needs no more, and a large set is not copied


class Calibrated(Wrapper):
    """Probabilities ``softmax(score / T)``, with the ``T`` under which held-out samples are likeliest.

    The classifier is fitted without those samples to find ``T``, and then on all.

    Args:
        classifier: Any classifier.
        reject_rate: A pipeline answers ``unknown`` when the best probability is below that of this share of the
            held-out samples.
        validation_fraction: The share of each class that is held out.
        seed: For drawing them.
    """

    sharpness: Tensor
    threshold: Tensor

    def __init__(
        self, classifier: Step, reject_rate: float = 0.0, validation_fraction: float = 0.2, seed: int = 0
    ) -> None:
        super().__init__(classifier)
        self.reject_rate = number("reject_rate", reject_rate, 0, 1, "[)")
        self.validation_fraction = number("validation_fraction", validation_fraction, 0, 1)
        self.seed = whole("seed", seed, 0)
        self._declare("sharpness", "threshold")

    def unknown_below(self) -> float | None:
        return float(self.threshold) if self.reject_rate > 0 else None

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        order, counts = permutation(len(x), self.seed, x.device), y.bincount()
        share = min(self.validation_fraction, _MOST_HELD / len(x))
        place = rank_in_class(y[order]) - torch.minimum((share * counts).ceil(), counts - 1)[y[order]]
        held, kept = (
            order[place < 0],
            order[(place >= 0) & (place < (counts * (_MOST_KEPT / len(x)))[y[order]])].sort().values,
        )
        if len(held):
            self.classifier.fit(x[kept], y[kept], None if azimuth is None else azimuth[kept])
            scores = self.classifier(x[held], None if azimuth is None else azimuth[held])
        self.classifier.fit(x, y, azimuth)
        if not len(held):
            log.warning("With one sample a class none can be held out, so the probabilities are too confident.")
            held, scores = order, self.classifier(x[order], None if azimuth is None else azimuth[order])
        self.sharpness = _likeliest_sharpness(scores.double(), y[held]).to(x.dtype)
        self.threshold = (self.sharpness * scores).softmax(1).amax(1).quantile(self.reject_rate)

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        return (self.sharpness * self.classifier(x, azimuth)).softmax(1)


def _likeliest_sharpness(scores: Tensor, y: Tensor) -> Tensor:
    """Bisect on the likelihood's slope. As Platt does, allow one error in n + 2, to keep the optimum finite."""
    doubt = 1 / (len(y) + 2)
    wanted = ((1 - doubt) * scores.gather(1, y[:, None])[:, 0] + doubt * scores.mean(1)).mean()
    unit = 1 / scores.std(1).mean().clamp_min(1e-30)
    low, high = 1e-3 * unit, 1e3 * unit
    for _ in range(40):
        middle = (low * high).sqrt()
        too_sharp = ((middle * scores).softmax(1) * scores).sum(1).mean() > wanted
        low, high = torch.where(too_sharp, low, middle), torch.where(too_sharp, middle, high)
    return low
