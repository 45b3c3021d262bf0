import numpy as np
import pytest
import torch
from sklearn.metrics import precision_recall_curve

from sartorch.core.runtime.devices import generator
from sartorch.detect.evaluation import best_threshold


@pytest.mark.parametrize("calibrated", [False, True])
def test_the_threshold_gives_nearly_the_best_f1(calibrated):
    rng = generator(0)
    scores = torch.rand(2000, generator=rng)
    correct = torch.rand(2000, generator=rng) < scores
    precision, recall, _ = precision_recall_curve(correct, scores)
    best, threshold = best_threshold(scores, correct, int(correct.sum()), calibrated)
    assert best == pytest.approx(np.nanmax(2 * precision * recall / (precision + recall)))
    kept = scores >= threshold
    assert 2 * correct[kept].sum() / (kept.sum() + correct.sum()) >= best - 0.011


def test_probabilities_are_cut_at_half_the_best_f1_where_the_examples_leave_room():
    scores, correct = torch.tensor([0.99, 0.98, 0.3]), torch.tensor([True, True, False])
    assert float(best_threshold(scores, correct, 2)[1]) == pytest.approx(0.64, abs=1e-4)
    assert float(best_threshold(scores, correct, 2, calibrated=True)[1]) == pytest.approx(0.5, abs=1e-4)
