import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score
from sklearn.svm import SVC

from sartorch.classify import LDA, SVM, FalseAlarmRate
from sartorch.experiment.metrics import auroc
from sartorch.features import Linear
from tests.helpers import blobs, rand


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("features", [6, 120])
@pytest.mark.parametrize("linear", [False, True])
def test_svm_matches_scikit_learn(classes, features, linear):
    x, y = blobs(160, features, classes)
    gamma = 1 / features**2
    ours = SVM(0.5, kernel=Linear()) if linear else SVM(0.5, gamma)
    theirs = SVC(C=0.5, gamma=gamma, kernel="linear" if linear else "rbf").fit(x[:100].numpy(), y[:100].numpy())
    scores = ours.fit(x[:100], y[:100])(x[100:])
    decisions = scores[:, 1] - scores[:, 0] if classes == 2 else scores
    np.testing.assert_allclose(decisions, theirs.decision_function(x[100:].numpy()), atol=5e-3)


def test_cross_validation_finds_the_narrow_kernel_that_stripes_need():
    x = rand(400, 1)
    y = (x[:, 0] * 8).long() % 2
    svm = SVM().fit(x, y)
    assert float(svm.chosen[1] * x.var(correction=0)) == pytest.approx(4)
    assert (svm(x).argmax(1) == y).float().mean() > 0.95


def test_the_false_alarm_rate_holds_on_new_clutter():
    x, y = blobs(60_000, classes=2)
    model = FalseAlarmRate(LDA(), pfa=0.03).fit(x[:30_000], y[:30_000])
    assert model(x[30_000:][y[30_000:] == 0]).argmax(1).float().mean() == pytest.approx(0.03, abs=0.008)


def test_auroc_matches_scikit_learn_with_ties():
    positive, negative = (10 * rand(50)).round() + 2, (10 * rand(70, seed=1)).round()
    assert auroc(positive, negative) == pytest.approx(
        roc_auc_score([1] * 50 + [0] * 70, torch.cat([positive, negative]))
    )
