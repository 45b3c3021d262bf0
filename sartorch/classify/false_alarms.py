"""Setting a two-class threshold from the false-alarm rate that the user can bear."""

import logging

import torch
from torch import Tensor

from sartorch.classify.margins import margins
from sartorch.core.checks import check_float, check_int
from sartorch.core.step import Step, Wrapper
from sartorch.core.validation import out_of_fold_scores
from sartorch.errors import InputError

log = logging.getLogger(__name__)


class FalseAlarmRate(Wrapper):
    """Neyman-Pearson thresholding: move a two-class threshold to where the share ``pfa`` of held-out clutter passes.

    The first class in sorted order is the clutter, as it is for ``clutter`` and ``target``. Scores are ``∓m/2``, where
    ``m`` is the classifier's margin less the threshold.

    Args:
        classifier: Any two-class classifier.
        pfa: The false-alarm rate. It takes some ``1 / pfa`` clutter samples to measure.
        folds: Of the cross-validation that gives the held-out margins.
    """

    threshold: Tensor

    def __init__(self, classifier: Step, pfa: float = 0.001, folds: int = 5) -> None:
        super().__init__(classifier)
        self.pfa = check_float("pfa", pfa, 0, 1)
        self.folds = check_int("folds", folds, 2)
        self.tells_closeness = False  # its two scores sum to zero
        self._declare("threshold")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        classes = int(y.max()) + 1
        if classes != 2:
            raise InputError(f"A false-alarm rate needs two classes, and there are {classes}. Leave pfa unset.")
        scores = out_of_fold_scores(self.classifier, x, y, azimuth, self.folds, self._groups())
        clutter = margins(scores)[y == 0].sort(descending=True).values
        # A new sample exceeds the k-th highest of n with probability k / (n + 1).
        rank = int(self.pfa * (len(clutter) + 1))
        if rank < 1:
            log.warning("%d clutter samples cannot show a false-alarm rate of %g. Give more.", len(clutter), self.pfa)
        self.threshold = clutter[max(rank, 1) - 1].clone()
        self.classifier._fit_within(x, y, azimuth, self._groups())

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        half = (margins(self.classifier(x, azimuth)) - self.threshold) / 2
        return torch.stack([-half, half], 1)
