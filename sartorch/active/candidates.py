"""Choosing the detections whose verdicts would teach most."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from sartorch.active.selection import greedy_design
from sartorch.detect import Detector
from sartorch.detect.cascade.correction import Correction, posterior
from sartorch.detect.cascade.surroundings import chip_side_for
from sartorch.detect.cascade.verdicts import THRESHOLD, describe, own_threshold, prior_logits, score_scale_of
from sartorch.io.labels.verdicts import CLUTTER, TARGET
from sartorch.survey.detections import Detections

_AMPLITUDE = 2.0  # of the correction's prior. It is generous, so that the start's sure errors are still looked for
_WEIGHED = 1000  # rows that are weighed against one another; the cost is their number squared


class Candidates:
    """The features of a table's detections, from which any set of verdicts gives a ``Ranking``.

    Args:
        detections: The table. Its marked targets have no score, and play no part.
        detector: The one that made the table, for its threshold.
        device: Where the scenes' pixels are worked on. The rest is small, and stays on the CPU.
    """

    def __init__(
        self, detections: Detections, detector: Detector | None = None, device: str | torch.device = "cpu"
    ) -> None:
        self.count = len(detections)
        found = detections.found
        is_scored = found.scores.isfinite() & (found.classes.new_tensor(detections.scene_of) >= 0)
        self.rows = is_scored.nonzero()[:, 0]
        scores = found.scores[self.rows].double()
        self.prior, self.points, self.basis = scores, scores[:, None], scores[:, None]
        if len(self.rows):
            self.prior = prior_logits(scores, _score_scale(scores, detector))
            features = torch.cat(
                [_features(detections, self.rows, torch.device(device)).double(), self.prior[:, None]], 1
            )
            correction = Correction()
            self.basis, _ = correction.span(features)
            self.points = correction.standardised(features)

    def guess(self, verdicts: Sequence[str]) -> "Ranking":
        """Learn from a verdict for each row, which is empty where there is none."""
        return Ranking(self, verdicts)


class Ranking:
    """What the verdicts so far say of every row. Rows are known by their positions in the table.

    Attributes:
        probabilities: Each row's of being a target. It is 1 for one that has no score.
        suggested: ``target`` or ``clutter`` for each.
        scores: The probability of that.
    """

    def __init__(self, candidates: Candidates, verdicts: Sequence[str]) -> None:
        self._rows, self._points = candidates.rows, candidates.points
        own = [verdicts[row] for row in self._rows.tolist()]
        self._is_judged = self._rows.new_tensor([bool(each) for each in own], dtype=torch.bool)
        self._truths = self._rows.new_tensor([each != CLUTTER for each in own], dtype=torch.bool)
        basis, prior, judged = candidates.basis, candidates.prior, self._is_judged
        fitted = posterior(basis[judged], prior[judged], self._truths[judged], _AMPLITUDE)
        self._chances = (prior + basis @ fitted.mode).sigmoid()
        #: The inner products of its rows are the posterior covariance of the log odds.
        self._roots = torch.linalg.solve_triangular(fitted.factor, basis.T, upper=False).T
        self.probabilities: list[float] = (
            prior.new_ones(candidates.count).index_copy(0, self._rows, self._chances).tolist()
        )
        self.suggested = [TARGET if each >= THRESHOLD else CLUTTER for each in self.probabilities]
        self.scores = [each if each >= THRESHOLD else 1 - each for each in self.probabilities]

    def next(self, n: int, skipped: Collection[int] = ()) -> list[int]:
        """Return up to ``n`` rows without a verdict, first those that would tell most about the doubtful others."""
        is_open = ~self._is_judged & ~torch.isin(self._rows, self._rows.new_tensor(list(skipped)))
        variances = self._roots.square().sum(1)
        # The chance of an error grows with the variance (MacKay's approximation).
        moderated = (self._chances.logit(1e-9) / (1 + torch.pi * variances / 8).sqrt()).sigmoid()
        doubt = moderated * (1 - moderated)
        by_doubt = doubt.masked_fill(~is_open, -1).argsort(descending=True, stable=True)[: int(is_open.sum())]
        weighed, rest = by_doubt[:_WEIGHED], by_doubt[_WEIGHED:]
        roots, doubt = self._roots[weighed], doubt[weighed]
        # A verdict counts as a Gaussian observation whose precision is the doubt.
        chosen = greedy_design(roots @ roots.T, 1 / doubt, doubt, 1.0, n)
        return self._rows[torch.cat([weighed[chosen], rest])[:n]].tolist()

    def neighbours(self, index: int, n: int) -> list[int]:
        """Return the rows that are most like this one."""
        is_own = self._rows == index
        if not is_own.any():
            return []
        order = (self._points - self._points[is_own]).norm(dim=1).argsort()
        return self._rows[order[~is_own[order]][:n]].tolist()

    def doubtful(self, n: int) -> list[int]:
        """Return the rows whose verdict the others speak against, the worst first."""
        agreement = torch.where(self._truths, self._chances, 1 - self._chances)
        order = agreement.argsort()
        return self._rows[order[(self._is_judged & (agreement < 0.25))[order]][:n]].tolist()


def _score_scale(scores: Tensor, detector: Detector | None) -> Tensor:
    """Return how to read the table's scores. Without a detector, those from 0 to 1 are taken for probabilities."""
    are_probabilities = bool(((scores >= 0) & (scores <= 1)).all())
    least, is_probability = (None, False) if detector is None else own_threshold(detector)
    if detector is None or (is_probability and not are_probabilities):
        least, is_probability = (0.5, True) if are_probabilities else (None, False)
    return score_scale_of(scores, least, is_probability)


def _features(detections: Detections, rows: Tensor, device: torch.device) -> Tensor:
    """Describe these rows, each in the first polarisation that showed it."""
    side = chip_side_for(detections.found.boxes[rows])
    features: dict[int, Tensor] = {}
    for position, scene, in_scene in detections.by_scene(rows.tolist(), "Reading the detections"):
        for image in scene.polarisations:
            own = [row for row in in_scene if detections.images(scene, row)[0] is image]
            found = detections.found[rows.new_tensor(own)].to(device)
            features |= zip(
                own, describe(detections.as_searched(position, image, device), found, side).cpu(), strict=True
            )
    return torch.stack([features[row] for row in sorted(features)])
