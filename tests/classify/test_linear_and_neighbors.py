import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.neighbors import KNeighborsClassifier

from sartorch.classify import LDA, NearestNeighbors
from tests.helpers import blobs


@pytest.mark.parametrize("shrinkage", [0.0, 0.3])
def test_lda_matches_scikit_learn(shrinkage):
    (x, y), (new, _) = blobs(), blobs(seed=1)
    theirs = LinearDiscriminantAnalysis(solver="lsqr", shrinkage=shrinkage).fit(x.numpy(), y.numpy())
    np.testing.assert_allclose(LDA(shrinkage).fit(x, y)(new).softmax(1), theirs.predict_proba(new.numpy()), atol=1e-5)


@pytest.mark.parametrize("k", [1, 4, 7])
def test_neighbors_match_scikit_learn(k):
    (x, y), (new, _) = blobs(), blobs(seed=1)
    scores, theirs = NearestNeighbors(k).fit(x, y)(new), KNeighborsClassifier(k).fit(x.numpy(), y.numpy())
    np.testing.assert_array_equal(scores.argmax(1), theirs.predict(new.numpy()))
    nearest = np.stack([cdist(new, x[y == label]).min(1) for label in range(3)], 1)
    np.testing.assert_allclose(scores, -nearest if k == 1 else theirs.predict_proba(new.numpy()))
