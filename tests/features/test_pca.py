import numpy as np
import pytest
import torch
from sklearn import decomposition
from sklearn.kernel_approximation import Nystroem
from sklearn.metrics import pairwise

from sartorch.features import PCA, RBF, KernelPCA, Linear, Tanh, Volterra
from sartorch.preprocess import UnitNorm
from tests.helpers import assert_same_up_to_sign, rand


@pytest.mark.parametrize("shape", [(40, 9), (12, 30)])
@pytest.mark.parametrize("keep", [{"n_components": 5}, {"energy": 0.8}])
def test_pca_matches_scikit_learn(shape, keep):
    x, new = rand(*shape), rand(7, shape[1], seed=1)
    ours, theirs = PCA(**keep).fit(x), decomposition.PCA(*keep.values(), svd_solver="full").fit(x.numpy())
    assert_same_up_to_sign(ours(new), theirs.transform(new.numpy()))
    np.testing.assert_allclose(
        ours.inverse_transform(ours(new)), theirs.inverse_transform(theirs.transform(new.numpy()))
    )


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        (Linear(), pairwise.linear_kernel),
        (Volterra(4), lambda a, b: sum((a @ b.T) ** power for power in (1, 2, 3, 4))),
        (Tanh(2.2), lambda a, b: pairwise.sigmoid_kernel(a, b, gamma=2.2, coef0=0)),
        (RBF(1.5), lambda a, b: pairwise.rbf_kernel(a, b, gamma=1.5)),
    ],
)
def test_kernel_pca_matches_scikit_learn(kernel, formula):
    x, new = UnitNorm()(rand(150, 12) - 0.3), UnitNorm()(rand(9, 12, seed=1) - 0.3)
    theirs = decomposition.KernelPCA(6, kernel="precomputed", eigen_solver="dense").fit(formula(x.numpy(), x.numpy()))
    ours = KernelPCA(kernel, n_components=6).fit(x)
    assert_same_up_to_sign(ours(new), theirs.transform(formula(new.numpy(), x.numpy())))
    np.testing.assert_allclose(150 * ours.spectrum[:6], theirs.eigenvalues_)


def test_few_components_of_large_data_need_no_square_matrix(monkeypatch):
    x = (rand(2200, 8) * torch.arange(1, 9)) @ rand(8, 2150, seed=1) + 0.01 * rand(2200, 2150, seed=2)
    monkeypatch.setattr("sartorch.features.pca.require_gram_fits", None)
    theirs = decomposition.PCA(3, svd_solver="arpack", random_state=0).fit_transform(x.numpy())
    assert_same_up_to_sign(PCA(3).fit_transform(x), theirs, atol=1e-5)


def test_landmarks_equal_pca_of_scikit_learns_nystroem_features():
    x = rand(300, 5)
    ours = KernelPCA(RBF(1.5), n_components=4, max_exact=0, landmarks=40).fit(x)
    features = Nystroem(gamma=1.5, n_components=40).fit(ours.samples.numpy()).transform(x.numpy())
    assert_same_up_to_sign(ours(x), decomposition.PCA(4, svd_solver="full").fit_transform(features))
