"""Running a pose-dependent classifier on chips that carry no angle."""

import torch
from torch import Tensor

from sartorch.core.step import Step, Wrapper
from sartorch.features import AzimuthEstimator
from sartorch.preprocess.sums import known_complete


class WithAzimuth(Wrapper):
    """Pose estimation for ``classifier``: it gets each chip's azimuth, or an estimate where that is missing or NaN.

    Args:
        classifier: A chip classifier that needs azimuths.

    Attributes:
        estimator: The ``AzimuthEstimator``, which is fitted on the same chips.
    """

    def __init__(self, classifier: Step) -> None:
        super().__init__(classifier)
        self.takes_images = True
        self.uses_azimuth = False
        self.estimator = AzimuthEstimator()

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.estimator.fit(x, azimuth=azimuth)
        self.classifier._fit_within(x, y, self._completed(x, azimuth), self._groups())

    def _completed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        if azimuth is None:
            azimuth = self.estimator.fitted_input.new_full([x.shape[0]], torch.nan)
        if known_complete(azimuth):
            return azimuth
        return torch.where(azimuth.isnan(), self.estimator(x), azimuth)

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        return self.classifier(x, self._completed(x, azimuth))
