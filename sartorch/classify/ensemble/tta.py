"""Test-time augmentation (TTA)."""

import math

import torch
from torch import Tensor

from sartorch.classify.ensemble.gating import is_empty, to_work_on
from sartorch.classify.margins import centred_scores, top2_margin
from sartorch.core.checks import MAX_SIDE, check_float, check_int
from sartorch.core.groups import Grouping
from sartorch.core.step import Step, Wrapper
from sartorch.core.validation import validate_within


class TestTimeAugmentation(Wrapper):
    """Test-time augmentation (TTA): each class's best score over the chip and its shifts up, down, left and right.

    Args:
        classifier: Any chip classifier. It is trained on the chips as they are.
        shift: In pixels. What leaves the chip at one edge comes back at the other. With 0, nothing is shifted.
        sure_lead: A chip with this top-2 margin (best score less the second) is not shifted, which saves time.
    """

    def __init__(self, classifier: Step, shift: int = 2, sure_lead: float | None = None) -> None:
        super().__init__(classifier)
        self.takes_images = True
        self.shift = check_int("shift", shift, 0, most=MAX_SIDE)
        self.sure_lead = None if sure_lead is None else check_float("sure_lead", sure_lead)
        self._sure_lead = self.sure_lead or math.inf

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.classifier._fit_within(x, y, azimuth, self._groups())

    def _fit_and_validate(self, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping) -> Tensor:
        return validate_within(self.classifier, x, y, azimuth, grouping)  # of the chips as they are

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        scores = self.classifier(x, azimuth)
        if self.shift == 0:
            return scores
        uncertain = top2_margin(scores) < self._sure_lead
        indices = to_work_on(uncertain)
        if is_empty(indices):
            return scores
        chips = x.index_select(0, indices)
        shifts = [[-self.shift, 0], [self.shift, 0], [0, -self.shift], [0, self.shift]]
        angles = None if azimuth is None else azimuth.index_select(0, indices).repeat(len(shifts))
        shifted = self.classifier(torch.cat([chips.roll(shift, [-2, -1]) for shift in shifts]), angles)
        shifted = shifted.unflatten(0, [len(shifts), -1]).amax(0)
        best = torch.maximum(scores, scores.index_copy(0, indices, shifted))
        if self.tells_closeness:  # the best of several is higher for every class, which must not pass for closeness
            best = centred_scores(best) + scores.mean(1, keepdim=True)
        return torch.where(uncertain[:, None], best, scores)
