import numpy as np
import pytest
import torch
from sklearn.kernel_ridge import KernelRidge as Theirs
from sklearn.linear_model import Ridge as TheirRidge
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from torch.testing import assert_close

import sartorch
from sartorch import InputError, Pipeline
from sartorch.classify import LDA, Augmentation, Calibrated, KernelRidge, Member, NearestNeighbors, StackingEnsemble
from sartorch.classify.ensemble.augmentation import originals
from sartorch.classify.ensemble.weighting import fit_weights
from sartorch.classify.scores import mcnemar_z
from sartorch.core.groups import Grouping, unrelated
from sartorch.core.validation import fit_and_validate, stratified_subsample
from sartorch.features import BEST, OverlapSelection
from sartorch.preprocess import CenterCrop
from tests.helpers import blobs, hulls, rand


def test_the_closed_form_equals_refitting_without_each_group():
    x, y = blobs(60)
    groups = torch.arange(60) ** 2 // 150  # of one to thirteen samples
    gamma = 2 / float(2 * x.var(0, correction=0).sum())
    targets = np.eye(3)[y] * np.sqrt(20 / y.bincount().numpy()) - 1 / 3
    theirs = Theirs(alpha=0.1, kernel="rbf", gamma=gamma)
    expected = cross_val_predict(theirs, x.numpy(), targets, groups=groups.numpy(), cv=LeaveOneGroupOut()) + 1 / 3
    ridge = KernelRidge(0.1, 2.0)
    np.testing.assert_allclose(fit_and_validate(ridge, x, y, None, Grouping(groups)), expected, atol=1e-8)
    assert_close(ridge(x), KernelRidge(0.1, 2.0).fit(x, y)(x))


def test_closeness_is_the_kernel_to_the_nearest_sample():
    x, y = blobs(40)
    new = blobs(10, seed=1)[0]
    spread = 2 * x.var(0, correction=0).sum()
    ridge = KernelRidge(0.1, 4.0, closeness=True)
    held_out = fit_and_validate(ridge, x, y, None, unrelated(x))
    assert_close(held_out.mean(1), (-torch.cdist(x, x).fill_diagonal_(torch.inf).amin(1).square() / spread).exp())
    assert_close(ridge(new).mean(1), (-torch.cdist(new, x).amin(1).square() / spread).exp(), atol=1e-6, rtol=0)
    assert_close(ridge(new).diff(), KernelRidge(0.1, 4.0).fit(x, y)(new).diff())


def test_noisy_labels_get_a_stiffer_ridge_and_fine_patterns_a_narrower_kernel():
    x = rand(400, 2)
    chequered = (4 * x).long().sum(1) % 2
    noisy = (x[:, 0] > 0.5) ^ (rand(400, seed=1) < 0.3)
    fine_alpha, fine_gamma = KernelRidge(None, None).fit(x, chequered).chosen
    noisy_alpha, noisy_gamma = KernelRidge(None, None).fit(x, noisy.long()).chosen
    assert noisy_alpha > fine_alpha
    assert fine_gamma >= noisy_gamma
    assert fine_gamma == 4


@pytest.mark.parametrize("gamma", [1.0, 4.0])
def test_more_samples_of_a_class_never_make_it_worse(gamma):
    def samples(counts, seed):
        y = torch.arange(3).repeat_interleave(torch.tensor(counts))
        return torch.from_numpy(np.random.default_rng(seed).normal(size=(len(y), 60))) + 2.5 * torch.eye(60)[y], y

    test, _ = samples([500, 0, 0], 99)

    def recall(count):
        models = [KernelRidge(gamma=gamma).fit(*samples([count, 12, 6], seed)) for seed in range(4)]
        return np.mean([float((model(test).argmax(1) == 0).float().mean()) for model in models])

    assert 0.7 < recall(12) < recall(400)


@pytest.mark.parametrize("inner", [KernelRidge(), NearestNeighbors()], ids=["closed form", "folds"])
def test_a_chips_copies_do_not_leak_its_label(inner):
    halves = rand(60, 8, 4)
    x, y = torch.cat([halves, halves.flip(2)], 2), torch.arange(60) % 2  # noise that is its own mirror image
    scores = fit_and_validate(Augmentation(inner.clone(), angles=[18], turns=[1]), x, y, None, unrelated(x))
    assert (scores.argmax(1) == y).float().mean() < 0.7


def test_a_supervised_step_before_the_ridge_is_validated_too():
    x, y = rand(40, 200), torch.arange(40) % 2
    scores = fit_and_validate(Pipeline(BEST(10), KernelRidge()), x, y, None, unrelated(x))
    assert (scores.argmax(1) == y).float().mean() < 0.75


def test_rotated_copies_are_learnt_with_their_azimuth():
    x, y = hulls([12, 30], 40, width=4, gain=50), [0, 1]
    rotated = hulls([12, 30], 40, width=4, gain=50, degrees=16)
    plain, rotating = (Augmentation(NearestNeighbors(), angles=[], turns=turns).fit(x, y) for turns in ([], [16]))
    assert rotating(rotated)[1, 1] > 0.7 * plain(rotated)[1, 1]  # minus the distance
    copies = rotating._augmented(originals(x[:1], torch.tensor([80.0])), torch.tensor([0]))
    assert copies.azimuth.tolist() == [80, 280, 64, 264, 96, 296]


def test_the_weights_are_a_non_negative_ridge_regression():
    y = torch.arange(300) % 3
    truth = np.eye(3)[y]
    noise = np.random.default_rng(0).normal(size=(3, 300, 3))
    scores = np.stack([truth + 0.5 * noise[0], 20 * (truth + 0.8 * noise[1]), noise[2] - truth])
    margins = scores - scores.mean(2, keepdims=True)
    columns = margins[:2].reshape(2, -1)
    scales = columns @ truth.ravel() / (columns**2).sum(1)
    scaled = (columns * scales[:, None]).T
    penalty = (0.05 + 25 / 300) * (scaled**2).sum(0).max()
    expected = TheirRidge(penalty, fit_intercept=False, positive=True, tol=1e-10).fit(scaled, truth.ravel()).coef_
    ours = fit_weights(torch.from_numpy(margins), y, torch.ones(3, dtype=torch.bool))
    np.testing.assert_allclose(ours.shares, [*expected / expected.sum(), 0], atol=1e-4)
    np.testing.assert_allclose(ours.factors[:2], ours.shares[:2] * torch.from_numpy(scales))


def test_mcnemars_statistic():
    right, rival = torch.tensor([[1] * 20 + [0] * 5 + [1] * 9, [0] * 20 + [1] * 5 + [1] * 9]).bool()
    assert mcnemar_z(right, rival) == pytest.approx(14 / 5)


def column(index, whole_chip=False):
    return Member(Pipeline(OverlapSelection(columns=[index]), LDA()), f"column {index}", whole_chip)


def two_columns(first, second, count=300):
    y = torch.arange(count) % 2
    return torch.from_numpy(np.random.default_rng(0).normal(size=(count, 2))) + y[:, None] * torch.tensor(
        [first, second]
    ), y


@pytest.mark.parametrize(("target", "used"), [(7.0, False), (1.0, True), (0.0, True)])
def test_the_whole_chip_is_used_only_where_the_target_does_worse(target, used):
    ensemble = StackingEnsemble([column(0), column(1, whole_chip=True)]).fit(*two_columns(target, 9.0))
    assert bool(ensemble.shares[1] > 0) == used
    assert ensemble.accuracies[1] == 1
    assert (ensemble.target_accuracy < 0.9) == used


def test_two_members_beat_either():
    x, y = two_columns(1.5, 1.5, 2000)
    ensemble = StackingEnsemble([column(0), column(1)]).fit(x, y)
    assert ensemble.shares.tolist() == pytest.approx([0.5, 0.5], abs=0.05)
    assert (ensemble(x).argmax(1) == y).float().mean() == pytest.approx(0.856, abs=0.02)  # Φ(1.5 √2 / 2)
    assert ensemble.accuracies.tolist() == pytest.approx([0.773, 0.773], abs=0.025)


def test_a_member_without_weight_is_not_stored(tmp_path):
    x, y = two_columns(9.0, 9.0)
    ensemble = StackingEnsemble([column(0), Member(KernelRidge(), whole_chip=True)]).fit(x, y)
    assert ensemble.state_dict()["members.1.classifier.ridge.samples"].numel() == 0
    sartorch.save(ensemble, tmp_path / "m")
    sartorch.export(ensemble, tmp_path / "m.pt")
    assert_close([sartorch.load(tmp_path / "m")(x), torch.jit.load(tmp_path / "m.pt")(x)], [ensemble(x)] * 2)


def test_a_large_set_is_weighed_on_a_part_and_learnt_whole():
    x, y = blobs(400)
    model = Calibrated(StackingEnsemble([KernelRidge(closeness=True)], max_validated=50)).fit(x, y)
    assert len(model.classifier.members[0].classifier.ridge.samples) == 400
    assert model(x).sum(1).tolist() == pytest.approx([1] * 400)


def test_the_subsample_keeps_the_shares_and_spares_small_classes():
    y = torch.arange(3).repeat_interleave(torch.tensor([9000, 990, 10]))
    assert y[stratified_subsample(y, 1000)].bincount().tolist() == [900, 99, 10]
    assert stratified_subsample(y, 10_000).all()


def test_a_confuser_gets_a_low_probability_however_clear_its_side():
    x, y = two_columns(8.0, 0.0)
    confusers = x + torch.tensor([0, 6.0])
    model = Pipeline(Calibrated(KernelRidge(0.1, 0.5, closeness=True), reject_rate=0.05)).fit(x[:200], y[:200])
    known = model(x[200:]).amax(1)
    assert roc_auc_score([1] * 100 + [0] * 300, torch.cat([known, model(confusers).amax(1)])) > 0.99
    assert known.mean() > 0.9
    assert (model.predict(confusers) == -1).float().mean() > 0.95
    assert (model.predict(x[200:]) == -1).float().mean() < 0.15


@pytest.mark.parametrize("labels", [[0, 1, 2], [0, 1, 1, 1, 2, 2]])
def test_classes_of_one_sample_are_learnt(labels):
    x = rand(len(labels), 6, 6)
    model = Calibrated(
        StackingEnsemble([KernelRidge(None, None, closeness=True), Pipeline(CenterCrop(4), NearestNeighbors())])
    )
    assert model.fit(x, labels)(x).argmax(1).tolist() == labels


def test_bad_members():
    with pytest.raises(InputError, match="one classifier or more"):
        StackingEnsemble([])
    with pytest.raises(InputError, match="wraps a classifier"):
        StackingEnsemble([CenterCrop(4)])
