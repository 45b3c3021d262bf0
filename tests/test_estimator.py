import numpy as np
import pytest
from sklearn.decomposition import PCA as TheirPCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from sartorch import InputError, Pipeline, as_estimator
from sartorch.classify import LDA, Calibrated, NearestNeighbors
from sartorch.data import simulate_chips
from sartorch.features import PCA, KernelPCA, Volterra
from sartorch.preprocess import CenterCrop, UnitNorm
from tests.helpers import blobs

CANNOT_APPLY = {"check_estimators_overwrite_params": "it compares hashes, and a tensor's has its address in it"}


@parametrize_with_checks([as_estimator(LDA(0.1)), as_estimator(PCA(1))], expected_failed_checks=lambda _: CANNOT_APPLY)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_cross_validation_gives_what_scikit_learns_own_estimators_do():
    x, y = (each.numpy() for each in blobs())
    names = np.array(["a", "b", "c"])[y]
    ours = make_pipeline(as_estimator(PCA(3)), as_estimator(NearestNeighbors()))
    theirs = make_pipeline(TheirPCA(3), KNeighborsClassifier(1))
    np.testing.assert_allclose(cross_val_score(ours, x, names), cross_val_score(theirs, x, names))
    two = y < 2
    scores = [
        cross_val_score(each, x[two], y[two], scoring="roc_auc")
        for each in (as_estimator(LDA()), LinearDiscriminantAnalysis())
    ]
    np.testing.assert_allclose(*scores)


def test_a_grid_search_reaches_into_a_pipeline_of_chips():
    chips = simulate_chips(4, size=48)
    images = [image[index % 3 :] for index, image in enumerate(chips.images)]
    steps = Pipeline(CenterCrop(32), UnitNorm(), KernelPCA(Volterra(), n_components=10), Calibrated(LDA()))
    grid = {"step__kernelpca__kernel__degree": [1, 3], "centercrop__size": [24]}
    best = GridSearchCV(as_estimator(steps), grid, cv=2).fit(images, chips.labels).best_estimator_
    assert best.step_[0].size == (24, 24)
    assert best.step_[2].kernel.degree == best.get_params()["step__kernelpca__kernel__degree"] in (1, 3)
    np.testing.assert_allclose(best.predict_proba(images).sum(1), 1, rtol=1e-5)
    assert not steps.is_fitted()
    assert not hasattr(as_estimator(LDA()), "predict_proba")
    with pytest.raises(InputError, match="no parameter 'lda'"):
        best.set_params(lda=1)
