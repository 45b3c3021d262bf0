import numpy as np
import pytest
import torch

from sartorch.features import BEST, AlternativeTwoDPCA, TwoDPCA, TwoStagePCA
from tests.helpers import assert_same_up_to_sign, rand


def top_vectors(matrix, energy):
    values, vectors = np.linalg.eigh(matrix)
    count = np.searchsorted(np.cumsum(values[::-1]) / values.sum(), energy) + 1
    vectors = vectors[:, ::-1][:, :count]
    return vectors * np.sign(vectors[np.abs(vectors).argmax(0), range(count)])


@pytest.mark.parametrize("shape", [(9, 7), (8, 8)])
def test_the_family_follows_equations_2_to_6(shape):
    x = rand(30, *shape)
    a = x.numpy()
    right = top_vectors(sum((k - a.mean(0)).T @ (k - a.mean(0)) for k in a) / 30, 0.7)
    left = top_vectors(sum(np.outer(c, c) for k in a for c in (k - a.mean(0)).T) / 30, 0.7)
    for kind, expected in ((TwoDPCA, a @ right), (AlternativeTwoDPCA, left.T @ a), (TwoStagePCA, left.T @ a @ right)):
        np.testing.assert_allclose(kind(energy=0.7).fit_transform(x), expected, atol=1e-9)


@pytest.mark.parametrize("kind", [TwoDPCA, AlternativeTwoDPCA, TwoStagePCA])
def test_partial_fit_and_inverse(kind):
    x = rand(30, 9, 7) + torch.arange(30.0)[:, None, None] * rand(9, 7, seed=1)
    streamed = kind(3)
    for batch in x.split(7):
        streamed.partial_fit(batch)
    torch.testing.assert_close(streamed(x), kind(3).fit_transform(x))
    torch.testing.assert_close(streamed(streamed.inverse_transform(streamed(x))), streamed(x))
    full = kind().fit(x)
    torch.testing.assert_close(full.inverse_transform(full(x)), x)


@pytest.mark.parametrize("count", [12, 200])
@pytest.mark.parametrize("settings", [{"n_components": 2}, {"threshold": 0.04}, {"threshold": 0.04, "one_sided": True}])
def test_best_is_the_ends_of_the_correlation_difference(count, settings):
    x, y = rand(count, 20) - 0.4, torch.arange(count) % 3 == 0
    a, b = x[y].numpy(), x[~y].numpy()
    values, vectors = np.linalg.eigh(a.T @ a / len(a) - b.T @ b / len(b))
    kept = np.abs(values) > 0.04 if "threshold" in settings else np.isin(range(20), [0, 1, 18, 19])
    if "one_sided" in settings:
        kept &= np.sign(values) == np.sign(values.sum())
    assert_same_up_to_sign(BEST(**settings).fit(x, y.long()).components, vectors[:, kept][:, ::-1])
