"""Repeats that share their work give what single fits give."""

from dataclasses import replace

import pytest
import torch

from sartorch import Pipeline, Recognizer
from sartorch.classify import LDA, MLP, WithAzimuth
from sartorch.core.linalg import eigen
from sartorch.data import ChipSet, split
from sartorch.data.chipset import Chip
from sartorch.experiment.chips import fit_and_test, further_trials
from sartorch.experiment.repeats import Repeats
from sartorch.features import BEST, HOG, PCA, KernelPCA, Linear, TwoStagePCA
from sartorch.nn import Trainer
from sartorch.preprocess import CenterCrop, UnitNorm, Upright


def two_classes(count, side):
    """Noise with a few strong directions, which are others in each class."""
    rng = torch.Generator().manual_seed(0)
    y = (torch.arange(count) % 5 < 2).long()
    directions = torch.randn(2, 4, side * side, generator=rng) * torch.tensor([1.0, 0.7, 0.5, 0.3])[:, None]
    x = torch.einsum("nk,nkd->nd", torch.randn(count, 4, generator=rng) + 0.5, directions[y])
    return (x + torch.randn(x.shape, generator=rng) + 9).view(count, side, side), y


@pytest.fixture(scope="module")
def splits():
    x, y = two_classes(150, 26)
    chips = [Chip(str(index), "ab"[y[index]], azimuth=2.0 * index, image=image) for index, image in enumerate(x)]
    copies = [replace(chip, name=f"copy of {chip.name}") for chip in chips[:20]]
    return split(ChipSet(chips + copies), "random_fraction", fraction=0.4, repeats=2)


def test_each_repeat_scores_as_a_fit_of_its_own(splits):
    mlp = MLP([6, 6], trainer=Trainer(max_epochs=4, batch_size=32, validation_fraction=0.2))
    tails = [[TwoStagePCA(energy=0.9), BEST(3), mlp], [PCA(5), mlp], [KernelPCA(Linear(), 4), LDA()]]
    models = [Pipeline(CenterCrop(24), UnitNorm(), *tail).clone() for tail in tails] + [Pipeline(PCA(4), LDA())]
    repeats = list(Repeats(splits).run(models, on_training=True))
    assert [each.split for each in repeats] == [each for each in splits for _ in models]
    for model, (_, drawn, scores, training_scores) in zip(models * 2, repeats, strict=True):
        alone = model.clone().fit(drawn.train.images, drawn.train.labels)
        torch.testing.assert_close(scores, alone.scores(drawn.test.images), atol=5e-3, rtol=5e-3)
        torch.testing.assert_close(training_scores, alone.scores(drawn.train.images), atol=5e-3, rtol=5e-3)


def test_known_azimuths_need_no_estimator(splits):
    model = Pipeline(CenterCrop(24), WithAzimuth(Pipeline(Upright(), UnitNorm(), PCA(4), LDA())))
    [trial] = further_trials(model, splits[:1])
    assert len(trial.model) == 5
    alone = fit_and_test(model.clone(), splits[0])
    torch.testing.assert_close(trial.answers.scores, alone.answers.scores, atol=1e-3, rtol=1e-3)


def test_each_stacked_network_has_its_own_data_seed_and_stopping():
    x, y = two_classes(64, 4)
    trainer = Trainer(max_epochs=16, batch_size=32, learning_rate=0.1, validation_fraction=0.25, patience=2)
    rows = x.flatten(1).double()
    fits = [(MLP([5], trainer=trainer, seed=n), rows[4 * n :, n:], y[4 * n :], None) for n in range(3)]
    MLP._fit_together(fits)
    assert len({len(mlp.history) for mlp, *_ in fits}) > 1
    for mlp, samples, labels, _ in fits:
        alone = mlp.clone().fit(samples, labels)
        torch.testing.assert_close(mlp.history, alone.history, atol=1e-5, rtol=1e-5)
        torch.testing.assert_close(mlp(samples), alone(samples))


@pytest.mark.parametrize("step", [BEST(), BEST(5), PCA(energy=0.6)])
def test_the_short_cuts_give_the_full_solution(step, monkeypatch):
    x, y = two_classes(300, 20)
    x = UnitNorm()(x - 9)
    expected = step.clone().fit(x.double(), y)(x.double()).float()
    step = step.clone()
    step._is_disposable = True
    with monkeypatch.context() as patch:
        patch.setattr(*((eigen, "eigh") if isinstance(step, BEST) else (step, "_forward")), None)
        torch.testing.assert_close(step.fit_transform(x, y), expected, atol=2e-3, rtol=0)
    torch.testing.assert_close(step(x), expected, atol=2e-3, rtol=0)


def test_lanczos_gives_up_on_a_matrix_of_too_low_a_rank():
    values = torch.tensor([3.0, -2.0] + [0.0] * 298)
    assert eigen.outermost(lambda vector: values * vector, values, 300, 5, 0.01) is None


def test_an_ensembles_features_of_the_test_chips_are_extracted_once(splits, monkeypatch):
    model = Recognizer(["edges"], early_exit=None, gated=False, side=None)
    drawn = [replace(each, test=splits[0].test) for each in splits]
    expected = fit_and_test(model.clone(), drawn[1])
    counts, extract = [], HOG._forward
    monkeypatch.setattr(HOG, "_forward", lambda step, x: counts.append(len(x)) or extract(step, x))
    trials = further_trials(model, drawn)
    next(trials)
    first = sum(counts)
    trial = next(trials)
    assert sum(counts) - first < first - len(splits[0].test) / 2
    torch.testing.assert_close(trial.answers.scores, expected.answers.scores)
    assert trial.metrics == {name: value for name, value in expected.metrics.items() if "seconds" not in name}
