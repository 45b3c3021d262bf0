import numpy as np
import pytest
import torch
from scipy import ndimage

from sartorch.preprocess import CenterCrop, GaussianSmooth, SuppressClutter, UnitNorm, Upright
from tests.helpers import rand, rayleigh


def test_crop_takes_the_middle():
    x = rand(2, 10, 9)
    assert torch.equal(CenterCrop((4, 3))(x), x[:, 3:7, 3:6])


def test_a_small_chip_is_extended_with_clutter_and_not_with_its_target():
    x = rand(1, 32, 32)
    x[0, 6:26, 6:26] = 9
    out = CenterCrop(128)(x)
    assert torch.equal(out[:, 48:80, 48:80], x)
    assert (out == 9).sum() == 400
    assert out.min() > 0


def test_smoothing_matches_scipy():
    x = rand(1, 20, 17)

    def blur(image):
        return ndimage.gaussian_filter(image, 1.3, mode="constant", truncate=3)

    np.testing.assert_allclose(GaussianSmooth(1.3)(x)[0], blur(x[0].numpy()) / blur(np.ones((20, 17))))


def test_rotation_matches_scipy():
    x = rand(1, 31, 24)
    expected = ndimage.rotate(x[0].numpy(), 217, reshape=False, order=1, mode="grid-constant")
    np.testing.assert_allclose(Upright()(x, torch.tensor([217.0]))[0], expected, atol=1e-9)
    torch.testing.assert_close(Upright(fold=True)(x, torch.tensor([217.0])), Upright()(x, torch.tensor([37.0])))


def test_suppression_passes_the_asked_share_of_rayleigh_clutter():
    assert (SuppressClutter(0.02)(7 * rayleigh(40, 96, 96)) > 0).float().mean() == pytest.approx(0.02, rel=0.05)


@pytest.mark.parametrize("gain", [1e-25, 1, 1e25])
def test_unit_norm_at_any_gain(gain):
    x = rand(3, 8, 8, dtype=torch.float32)
    torch.testing.assert_close(UnitNorm()(gain * x), x / x.norm(dim=(1, 2), keepdim=True))
