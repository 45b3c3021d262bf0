import numpy as np
import torch
from scipy import ndimage

from sartorch.features import TextureStatistics
from tests.helpers import rand


def test_the_statistics_against_their_definitions():
    x = rand(1, 20, 16) ** 3
    image = np.log(x[0].numpy() / x.mean().item() + 0.1)
    down, across = np.mgrid[-2:3, -2:3]
    envelope = np.exp(-(down**2 + across**2) / (2 * 1.3**2))
    shapes = [envelope * np.sin(1.2 * along) for along in (across, down)]
    shapes += [envelope * np.cos(1.8 * along) for along in (across, down)]
    shapes += [1.0 * (down**2 + across**2 == 0), np.exp(-(down**2 + across**2) / 2)]
    filters = [shape - envelope * shape.sum() / envelope.sum() for shape in shapes]
    responses = np.array([ndimage.correlate(image, f / np.linalg.norm(f), mode="nearest").ravel() for f in filters])
    strength = np.log(abs(responses).mean(1))
    power = (responses**2).mean(1)
    preference = strength[:4].reshape(2, 2) - strength[:4].reshape(2, 2).mean(1, keepdims=True)
    shares = [0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.98, 0.99, 0.997, 1]
    expected = [
        np.quantile(image, shares, method="lower"),
        strength,
        np.log(np.sqrt(power)) - strength,
        ((responses * abs(responses)).mean(1) / power)[2:],
        preference.ravel(),
        np.sort(preference).ravel(),
    ]
    np.testing.assert_allclose(TextureStatistics(1, 2)(x)[0], np.concatenate(expected), atol=3e-3)


def test_the_gain_counts_only_if_asked_for():
    x = rand(2, 32, 32)
    torch.testing.assert_close(TextureStatistics()(1e-5 * x), TextureStatistics()(x))
    keeping = TextureStatistics(1, keep_gain=True)
    torch.testing.assert_close((keeping(torch.e * x) - keeping(x)).abs().sum(1), torch.ones(2).double())
