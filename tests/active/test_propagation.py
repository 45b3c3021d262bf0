import numpy as np
import pytest
import torch
from scipy.sparse import csgraph
from sklearn.datasets import make_moons
from sklearn.neighbors import NearestNeighbors
from sklearn.semi_supervised import LabelSpreading

from sartorch import InputError, NotFittedError
from sartorch.active import LabelPropagation


def moons():
    x, truth = make_moons(200, noise=0.07, random_state=0)
    y = np.where(np.arange(200) < 10, truth, -1)
    return torch.tensor(x), torch.tensor(y), torch.tensor(truth)


def weights_by_scikit_learn(x, _):
    distances, indices = NearestNeighbors(n_neighbors=8).fit(x).kneighbors()
    weights = np.zeros((len(x), len(x)))
    np.put_along_axis(weights, indices, np.exp(-4 * (distances / distances[:, -1:]) ** 2), 1)
    return (weights + weights.T) / 2


@pytest.mark.parametrize("alpha", [0.9, 0.99])
def test_it_agrees_with_scikit_learn(alpha, device):
    x, y, _ = moons()
    theirs = LabelSpreading(kernel=weights_by_scikit_learn, alpha=alpha, max_iter=5000, tol=1e-10).fit(x, y)
    ours = LabelPropagation(8, alpha).fit(x.to(device))(y.to(device))
    np.testing.assert_allclose(ours.cpu(), theirs.label_distributions_, atol=2e-3)


def test_it_mends_the_scores_that_it_starts_from():
    x, _, truth = moons()
    every_fifth_wrong = torch.where(torch.arange(200) % 5 == 0, 1 - truth, truth)
    scores = LabelPropagation(8).fit(x)(torch.full((200,), -1), start=torch.eye(2)[every_fifth_wrong])
    assert torch.equal(scores.argmax(1), truth)


def test_the_modes_are_the_lowest_eigenpairs_of_the_laplacian():
    x, _, _ = moons()
    graph = LabelPropagation(8, mutual=0.5).fit(x)
    one_way = np.zeros((200, 200))
    np.put_along_axis(one_way, graph.indices.numpy(), graph.weights.numpy(), 1)
    laplacian = csgraph.laplacian((one_way + one_way.T) / 4 + np.sqrt(one_way * one_way.T) / 2, normed=True)
    values, vectors = (each.numpy() for each in graph.modes(30))
    np.testing.assert_allclose(values[:20], np.linalg.eigvalsh(laplacian)[:20], atol=1e-4)
    np.testing.assert_allclose((laplacian @ vectors)[:, :20], (vectors * values)[:, :20], atol=1e-3)


def test_a_mirror_image_is_the_nearest_neighbour():
    x = torch.tensor([[0.0, 5], [0, -5], [1, 5], [1, -5]])
    assert LabelPropagation(1).fit(x, signed=1).indices.flatten().tolist() == [1, 0, 3, 2]


def test_equal_samples_and_a_part_without_labels_give_finite_scores():
    x = torch.tensor([0.0, 0, 0, 9, 9, 9, 50, 50, 50])[:, None]
    scores = LabelPropagation(2).fit(x)(torch.tensor([0, -1, -1, 1, -1, -1, -1, -1, -1]))
    torch.testing.assert_close(scores[:, 0], torch.tensor([1, 1, 1, 0, 0, 0, 0.5, 0.5, 0.5]))


def test_misuse_is_named():
    with pytest.raises(NotFittedError):
        LabelPropagation()(torch.tensor([0, 1]))
    with pytest.raises(InputError, match="3 samples"):
        LabelPropagation().fit(torch.eye(3))(torch.tensor([0, 1]))
