"""The shortcuts that a fit takes on thousands of chips, each beside the long way."""

import pytest
import torch
from torch.testing import assert_close

from sartorch import Pipeline
from sartorch.classify import (
    LDA,
    Augmentation,
    Calibrated,
    Degradation,
    KernelRidge,
    Member,
    StackingEnsemble,
    kernel_ridge,
)
from sartorch.classify.ensemble import augmentation, member, stacking
from sartorch.classify.ensemble.augmentation import originals
from sartorch.core import copies
from sartorch.core.groups import Grouping, unrelated
from sartorch.core.linalg.cholesky import cholesky_factor, inverse_root
from sartorch.core.validation import fit_and_validate
from sartorch.data import ChipSet
from sartorch.data.chipset import Chip
from sartorch.data.protocols.copies import earlier_survey, originals_of
from sartorch.features.ridge import landmark_weights
from sartorch.preprocess import CenterCrop
from tests.helpers import blobs, rand, rayleigh


def kernel_of(x, others):
    return (-torch.cdist(x, others).square()).exp()


def test_factors_and_inverses_in_strips_are_lapacks():
    x = rand(2, 600, 8).double()
    kernels, alphas = kernel_of(x, x), torch.tensor([[0.01], [0.5]]).double()
    matrices = kernels + alphas[:, :, None] * torch.eye(600)
    factors = cholesky_factor(kernels, alphas)
    assert_close(factors.tril(), torch.linalg.cholesky(matrices))
    assert_close(inverse_root(factors) @ inverse_root(factors).mT, matrices.inverse())


def test_an_indefinite_matrix_is_restored_before_it_gets_more_jitter():
    x = rand(300, 8).double()
    matrix = x @ x.T - 0.05 * torch.eye(300).double()
    factor = cholesky_factor(matrix.clone(), 0.01).tril()
    assert_close(factor @ factor.T, matrix + 0.11 * torch.eye(300))


def test_copies_are_learnt_but_left_out_of_a_large_cross_validation(monkeypatch):
    monkeypatch.setattr(kernel_ridge, "_MOST_VALIDATED", 100)
    x, y = blobs(60)
    both, labels = torch.cat([x, x.flip(0)]), y.repeat(2)  # the mean and the spread are those of x
    model = KernelRidge(0.1)
    scores = fit_and_validate(model, both, labels, None, Grouping(torch.arange(60).repeat(2)))
    assert_close(scores[:60], fit_and_validate(KernelRidge(0.1), x, y, None, unrelated(x)))
    assert scores[60:].isnan().all()
    assert_close(model(x), KernelRidge(0.1).fit(both, labels)(x))


def test_conjugate_gradients_solve_the_landmarks_normal_equations():
    x = rand(600, 10).float()
    targets = torch.stack([x[:, 0] > x[:, 1], x[:, 2] > 0.5, x[:, 2] > 1], 1).float()  # the last is all zeros
    kernel, among = kernel_of(x, x[:80]), kernel_of(x[:80], x[:80])
    exact = torch.linalg.solve((kernel.T @ kernel + 0.1 * among).double(), (kernel.T @ targets).double()).float()
    weights = landmark_weights(list(kernel.half().split(256)), among, targets, alpha=0.1)
    assert_close(kernel @ weights, kernel @ exact, atol=0.02, rtol=0)


def test_compressed_landmarks_score_as_the_exact_form_does():
    x, y = blobs(600, features=3)
    x = (x @ rand(3, 40).to(x) + 0.01 * rand(600, 40).to(x)).float()
    model = KernelRidge(0.3, max_exact=0, landmarks=200, rank=8).fit(x, y)
    assert model.ridge.samples.shape == (200, 8)
    assert (model(x) - KernelRidge(0.3).fit(x, y)(x)).abs().mean() < 0.01


@pytest.mark.parametrize(("wrong", "is_tried"), [(8, False), (9, True)])
def test_the_whole_chip_is_tried_only_if_a_perfect_member_could_earn_a_weight(wrong, is_tried):
    y = torch.arange(1000) % 2
    seen = torch.where(torch.arange(1000) < wrong, 1 - y, y)
    x = seen[:, None] + 0.1 * rand(1000, 2).float()
    ensemble = StackingEnsemble([Member(LDA(), whole_chip=True), LDA()]).fit(x, y)
    assert bool(ensemble.accuracies[0].isfinite()) == is_tried  # (8 - 1) / √8 is just under 2.5 standard errors
    assert ensemble.shares.tolist() == [0, 1]
    assert torch.equal(ensemble(x).argmax(1), seen)


@pytest.mark.parametrize(("count", "classes", "added"), [(2000, 2, 2000), (2100, 2, 1050), (2100, 12, 2100)])
def test_every_second_chip_of_a_dense_set_gives_a_copy(count, classes, added):
    made = Augmentation(LDA(), angles=[30])._augmented(
        originals(rand(count, 4, 4), None), torch.arange(count) % classes
    )
    assert len(made.images) == count + added


def test_a_calibrated_ensemble_validates_without_more_fits():
    x, y = blobs(90)
    model = Calibrated(StackingEnsemble([KernelRidge(closeness=True)]))
    scores = fit_and_validate(model, x, y, None, unrelated(x, torch.arange(90) // 30))
    assert_close(scores, model._probabilities(model.classifier.held_out))
    assert_close(model(x), model.clone().fit(x, y, groups=torch.arange(90) // 30)(x))


def test_a_fit_reuses_the_splits_search_for_copies(monkeypatch):
    images = [rayleigh(32, 32, seed=seed) for seed in (0, 1, 2, 3, 0, 0, 4, 5)]
    chips = ChipSet([Chip(str(row), "ab"[row > 5], image=image) for row, image in enumerate(images)])
    train = chips.of(chips.chips[1:])
    expected = Pipeline(CenterCrop(8), KernelRidge()).fit(train.images, train.labels)
    assert earlier_survey(train) is None
    originals_of(chips)
    monkeypatch.delattr(copies, "survey")
    model = expected.clone().fit(train.images, train.labels, surveyed=earlier_survey(train))
    assert (model.fingerprints == expected.fingerprints).all()
    assert earlier_survey(train).originals.tolist() == [0, 1, 2, 3, 3, 5, 6]


def test_unseen_samples_get_the_earlier_fits_scores_from_features_that_are_computed_once(monkeypatch):
    x, y = rand(120, 8, 8), torch.arange(120) % 2

    def fitted():
        mirroring = Augmentation(Pipeline(CenterCrop(6), KernelRidge()), angles=[], turns=[])
        return StackingEnsemble([mirroring], max_validated=40).fit(x, y)

    expected = fitted()
    monkeypatch.setattr(stacking, "_FEATURES_ONCE_FROM", 100)
    monkeypatch.setattr(stacking, "_BLOCK", 30)
    ensemble = fitted()
    assert_close(ensemble.held_out, expected.held_out)
    [own], [whole] = ensemble, expected
    assert torch.equal(own.sources, whole.sources)
    # The kernel keeps the width of the first fit.
    gamma = float(member.ridge_of(own).ridge.scale / member.ridge_of(whole).ridge.scale) ** 2
    with_that_width = Pipeline(CenterCrop(6), KernelRidge(gamma=gamma)).fit(torch.cat([x, x.flip(-1)]), y.repeat(2))
    assert_close(own(x), with_that_width(x))


def test_chips_that_are_added_in_blocks_share_the_compression_and_the_bound_on_copies(monkeypatch):
    x, y = blobs(600, features=3)
    x = (x @ rand(3, 64).to(x) + 0.01 * rand(600, 64).to(x)).float().view(-1, 8, 8)
    monkeypatch.setattr(stacking, "_FEATURES_ONCE_FROM", 400)
    monkeypatch.setattr(stacking, "_BLOCK", 100)
    monkeypatch.setattr(augmentation, "_MOST_COPIES", 200)
    degrading = Degradation(KernelRidge(None, rank=8))
    [own] = StackingEnsemble([degrading.clone()], max_validated=120).fit(x, y)
    assert member.ridge_of(own).ridge.samples.shape == (600 + 600 // 4, 8)
    assert round(float(member.ridge_of(own).chosen[0]) / 1.25, 4) in kernel_ridge.ALPHAS
    assert (own(x).argmax(1) == degrading.fit(x, y)(x).argmax(1)).float().mean() > 0.95


def test_members_that_fit_on_threads_of_their_own_learn_the_same():
    x, y = blobs(90)
    model = StackingEnsemble([KernelRidge(gamma=gamma) for gamma in (1, 2, 4)])
    expected, threads = model.clone().fit(x, y), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert_close(model.fit(x, y).state_dict(), expected.state_dict(), equal_nan=True)
    finally:
        torch.set_num_threads(threads)
