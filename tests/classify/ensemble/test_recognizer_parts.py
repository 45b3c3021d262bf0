import numpy as np
import pytest
import torch
from scipy import ndimage
from sklearn.kernel_ridge import KernelRidge as Theirs

from sartorch import Pipeline
from sartorch.classify import LDA, AConvNet, Augmentation, Calibrated, KernelRidge, TestTimeAugmentation, WithAzimuth
from sartorch.core.runtime.devices import generator
from sartorch.data import simulate_chips, split
from sartorch.data.protocols.stress import stressed
from sartorch.features import HOG, AzimuthEstimator
from sartorch.nn import Trainer
from sartorch.preprocess import CenterCrop, CenterOnTarget, RemoveBackground, UnitNorm, Upright
from sartorch.simulate.chips import render_vehicles
from sartorch.simulate.targets import VEHICLES, Target
from tests.helpers import blobs, rand


@pytest.fixture(scope="module")
def data():
    [result] = split(simulate_chips(40))
    return result, torch.stack(result.train.images), torch.stack(result.test.images)


@pytest.mark.parametrize(("settings", "tolerance"), [({}, 1e-8), ({"max_exact": 0, "landmarks": 150}, 0.1)])
def test_kernel_ridge_matches_scikit_learn(settings, tolerance):
    x, y = blobs(300, features=3)
    targets = np.eye(3)[y] * np.sqrt(100 / y.bincount().numpy())
    theirs = Theirs(alpha=0.1, kernel="rbf", gamma=1 / float(2 * x.var(0, correction=0).sum()))
    expected = theirs.fit(x.numpy(), targets - 1 / 3).predict(x.numpy()) + 1 / 3
    np.testing.assert_allclose(KernelRidge(0.1, **settings).fit(x, y)(x), expected, atol=tolerance)


def test_hog_against_its_formula():
    x = rand(1, 20, 16)
    down, right = np.zeros((2, 20, 16))
    down[1:-1], right[:, 1:-1] = x[0, 2:] - x[0, :-2], x[0, :, 2:] - x[0, :, :-2]

    def pooled(a):
        return ndimage.gaussian_filter(a, 2, mode="constant", truncate=3)[2::4, 2::4]

    facing = [np.hypot(down, right) * np.cos(np.arctan2(down, right) - k * np.pi / 3).clip(0) ** 3 for k in range(6)]
    expected = np.sqrt([pooled(f) / pooled(np.ones((20, 16))) for f in facing])
    np.testing.assert_allclose(HOG(6, 0, 4)(x)[0], expected, atol=2e-3)


@pytest.mark.parametrize(("turns", "offset"), [(0, [-14, 0]), (1, [0, -14]), (2, [14, 0])])
def test_centring_follows_the_target_and_finds_the_shadow(data, turns, offset):
    x = data[1][::4].rot90(turns, (1, 2))
    center = CenterOnTarget().fit(x)
    assert center.offset.tolist() == offset
    assert (center(x.roll((6, -8), (1, 2))) == center(x)).flatten(1).float().mean(1).median() == 1


def test_background_removal_leaves_target_and_shadow_whatever_the_gain(data):
    x = CenterOnTarget().fit_transform(data[1])
    out = RemoveBackground()(x)
    assert out[:, :, :8].abs().mean() < 0.02
    assert out[:, 46:54, 32:40].mean() > 1
    assert out[:, 24:32, 32:40].mean() < -0.3
    torch.testing.assert_close(RemoveBackground()(300 * x), out, atol=1e-3, rtol=1e-3)


@pytest.mark.slow
def test_steeper_copies_help_at_a_steeper_angle(data):
    rng, azimuth = generator(1), torch.arange(5.0, 360, 18)
    targets = [Target(name, boxes, 0.2) for name, boxes in VEHICLES.items()]
    steep = torch.cat([render_vehicles([(each, 1.0, rng)], azimuth, 30, 128)[:, 0].abs() for each in targets])
    truth = np.repeat(list(VEHICLES), len(azimuth))

    isolating = Pipeline(CenterOnTarget(), RemoveBackground())
    train, steep = isolating.fit_transform(data[1]), isolating(steep)

    def accuracy(angles):
        model = Pipeline(Augmentation(Pipeline(HOG(), UnitNorm(), KernelRidge()), angles=angles))
        return np.mean(model.fit(train, data[0].train.labels).predict(steep) == truth)

    assert accuracy([30]) > accuracy([]) + 0.1


def test_tta_undoes_its_own_shift():
    x, y = rand(6, 9, 9), torch.arange(6)
    search = TestTimeAugmentation(KernelRidge()).fit(x, y)
    assert search(x.roll(2, 2)).diagonal().tolist() == pytest.approx([1] * 6, abs=0.01)


def test_probabilities_are_calibrated_and_the_rejection_rate_holds():
    x, y = blobs(20_000, features=2)
    names = np.array(["a", "b", "c"])[y]
    model = Pipeline(Calibrated(KernelRidge(1.0, max_exact=0, landmarks=50), reject_rate=0.1)).fit(
        x[:10_000], names[:10_000]
    )
    confidence, best = model(x[10_000:]).max(1)
    assert float(confidence.mean()) == pytest.approx(float((best == y[10_000:]).float().mean()), abs=0.02)
    assert model.predict(x[10_000:]).count("unknown") == pytest.approx(1000, rel=0.2)


def test_azimuth_is_estimated_with_and_without_examples(data):
    result, train, test = data
    learnt = AzimuthEstimator().fit(train, azimuth=result.train.azimuth)(test) - result.test.azimuth
    geometric = AzimuthEstimator().fit(train)(test) - result.test.azimuth
    assert ((learnt + 180) % 360 - 180).abs().median() < 4
    assert ((geometric + 90) % 180 - 90).abs().median() < 8


def test_given_angles_are_used_and_missing_ones_estimated(data):
    result, train, test = data
    inner = Pipeline(Upright(), CenterCrop(12), LDA(0.5))
    model = WithAzimuth(inner).fit(train, result.train.labels, result.train.azimuth)
    scores = model(test[:2], torch.tensor([77.0, torch.nan]))
    torch.testing.assert_close(
        scores, inner(test[:2], torch.tensor([77.0, model.estimator(test[1:2])[0]])), atol=1e-2, rtol=1e-3
    )


def test_aconvnet_has_the_published_layers():
    net = AConvNet(Trainer(max_epochs=1)).fit(rand(10, 96, 96).float(), torch.arange(10))
    shapes = [tuple(value.shape) for name, value in net.network.state_dict().items() if name.endswith("weight")]
    assert shapes == [(16, 1, 5, 5), (32, 16, 5, 5), (64, 32, 6, 6), (128, 64, 5, 5), (10, 128, 3, 3)]


def test_stress_tests_change_what_they_say(data):
    chips = data[0].test.of(data[0].test.chips[::12])
    [batch] = stressed(chips)
    x, out = torch.stack(chips.images), {name: torch.stack(images) for name, images in batch.items()}
    middle, corner = (..., slice(62, 68), slice(61, 67)), (..., slice(108, None), slice(0, 20))
    for name in ("background_swapped", "background_removed"):
        assert (out[name] == x)[middle].float().mean() > 0.99
        assert (out[name] == x)[corner].float().mean() < 0.01
    assert float(out["background_only"][middle].mean()) == pytest.approx(float(x[corner].mean()), rel=0.2)
    assert torch.equal(out["occluded"][corner], x[corner])
    assert 0.05 < 1 - (out["occluded"] > 1).sum() / (x > 1).sum() < 0.4


def test_mirror_images_are_learnt_when_chips_are_few(data):
    x = Pipeline(CenterOnTarget(), RemoveBackground()).fit_transform(data[1][5::40])
    scores = [
        Augmentation(KernelRidge(), angles=[], mirror_below=n).fit(x, range(6))(x.flip(2)).diagonal() for n in (0, 2)
    ]
    assert scores[0].max() < 0.8 < 0.99 < scores[1].min()


def test_the_answers_survive_a_held_out_fit_that_was_singular():
    """Without the held-out samples, LDA has more features than its scatter has rank."""
    y = torch.arange(60) % 3
    x = torch.randn(60, 50, generator=torch.Generator().manual_seed(0))
    model = Calibrated(LDA(shrinkage=0)).fit(x, y)
    assert torch.equal(model(x).argmax(1), LDA(shrinkage=0).fit(x, y)(x).argmax(1))
