"""Fitting on chips of which only some have labels. The chips are simulated."""

import numpy as np
import pandas as pd
import pytest
import torch

import sartorch
from sartorch import InputError, Pipeline, Recognizer
from sartorch.classify import LDA, NearestNeighbors
from sartorch.classify.transduction.posterior import Posterior, kernel_weights
from sartorch.classify.transduction.spaces import space_of
from sartorch.preprocess import Resize
from tests.helpers import stripes


def quick():
    return Recognizer(["edges", "texture"], gated=False)


def spirals(count=300):
    turns = torch.linspace(0.5, 2.5, count) * torch.pi
    arm = torch.stack([turns.cos(), turns.sin()], 1) * turns[:, None] / 8
    return torch.cat([arm, -arm]), torch.arange(2 * count) // count


def test_the_likelihood_finds_the_kernel_and_the_noise_that_made_the_targets():
    rng = torch.Generator().manual_seed(0)
    kernels = torch.stack([(-torch.cdist(x, x).square()).exp() for x in torch.randn(2, 150, 3, generator=rng)])
    targets = torch.linalg.cholesky(kernels[1] + 0.3 * torch.eye(150)) @ torch.randn(150, 12, generator=rng)
    wrong, right, _, noise = kernel_weights(kernels, targets - targets.mean(1, keepdim=True))
    assert (wrong, right, noise) == pytest.approx((0, 1, 0.3), abs=0.07)


def test_labels_follow_chains_in_the_space_that_suits_them(device):
    points, truth = (each.to(device) for each in spirals())
    useless = torch.randn(600, 4, generator=torch.Generator().manual_seed(0)).to(device) / 3
    y = truth.where(torch.arange(600, device=device) % 25 == 12, -1)
    posterior = Posterior([space_of(useless), space_of(points)], y, 2)
    assert posterior.weights[2:].sum() > 2 * posterior.weights[:2].sum()
    assert (posterior.completed() == truth).float().mean() > 0.97


def test_labels_of_a_new_class_alone_do_not_overrule_a_model_that_is_sure_of_the_old_ones():
    truth = torch.arange(150) // 50
    noise = torch.randn(150, 30, generator=torch.Generator().manual_seed(0))
    features = (2.5 * torch.eye(30)[truth] + noise) / 8
    start = torch.tensor([[0.99, 0.01, 0], [0.01, 0.99, 0], [0.5, 0.5, 0]])[truth]
    posterior = Posterior([space_of(features)], truth.where(torch.arange(150) >= 120, -1), 3, start)
    assert (posterior.completed()[:100] == 2).sum() <= 3
    assert (posterior.completed()[100:120] == 2).sum() >= 15


def test_a_held_out_score_is_that_of_a_process_without_the_label():
    points, truth = spirals(40)
    posterior = Posterior([space_of(points)], truth.where(torch.arange(80) % 4 == 0, -1), 2)
    others = posterior.known[1:]
    matrix = posterior.covariance(others, others) + posterior.noise * torch.eye(19)
    to_others = posterior.covariance(posterior.known[:1], others)[0]
    shares = torch.linalg.solve(matrix, to_others)
    variance = 1 + posterior.offset + posterior.noise - shares @ to_others
    expected = shares @ (torch.eye(2)[truth[others]] - 0.5) / (posterior.amplitude * variance).sqrt()
    torch.testing.assert_close(posterior.standard_scores[0], expected, atol=1e-3, rtol=1e-3)


def test_the_recogniser_learns_the_unlabelled_chips_and_reports_only_the_given_labels(tmp_path):
    chips, new = stripes({2: 20, 4: 20}), stripes({2: 5, 4: 5}, seed=1)
    given = range(0, 40, 5)
    model = quick().fit(chips.images, [label if n in given else "" for n, label in enumerate(chips.labels)])
    alone = quick().fit([chips.images[n] for n in given], [chips.labels[n] for n in given])
    assert torch.equal(model[-1].classifier.held_out, alone[-1].classifier.held_out)
    sartorch.save(model, tmp_path / "model.safetensors")
    loaded = sartorch.load(tmp_path / "model.safetensors")
    assert loaded[-1].classifier.propagated.tolist() == [n not in given for n in range(40)]
    assert loaded.predict(new.images) == new.labels


def test_where_classes_mix_the_model_is_that_of_the_labels_alone():
    images = torch.stack(stripes({4: 90}).images)
    y = torch.where(torch.arange(90) < 60, torch.arange(90) % 3, -1)
    model = quick().fit(images, y)
    assert model.classes == ["0", "1", "2"]
    assert torch.equal(model.scores(images), quick().fit(images[:60], y[:60]).scores(images))


def test_minus_one_beside_a_single_class_is_a_class():
    assert quick().fit(stripes({2: 3, 4: 3}).images, [-1] * 3 + [1] * 3).classes == ["-1", "1"]


@pytest.mark.parametrize(
    "labels",
    [["a", "", "b", None], np.array([0, np.nan, 1, np.nan]), pd.Series(["a", None, "b", None], dtype="string")],
)
def test_other_pipelines_leave_unlabelled_chips_out_and_say_so(labels, caplog):
    x = torch.tensor([0.0, 0.9, 1.0, 0.1]).view(4, 1, 1).expand(4, 4, 4)
    model = Pipeline(Resize(2), NearestNeighbors(1)).fit(x, labels, azimuth=torch.zeros(4), groups=list("pqrs"))
    assert len(model.classes) == 2
    assert model.scores(x).argmax(1).tolist() == [0, 1, 1, 0]
    assert "2 chips have no label" in caplog.text


def test_no_label_at_all_is_refused_with_the_remedy():
    with pytest.raises(InputError, match="sartorch suggest"):
        quick().fit(torch.rand(3, 32, 32), [""] * 3)
    with pytest.raises(InputError, match="without a label"):
        LDA().fit(torch.rand(3, 4), ["a", "b", ""])
