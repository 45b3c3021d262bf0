"""Lengths and widths without the glow, on images with a Gaussian point spread function."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from sartorch.detect import Prescreener
from sartorch.detect.cfar.sidelobes import main_lobe_widths


def focused(power, sigma, looks=4):
    """Amplitude, from complex looks that are each blurred. The response's power has the deviation ``sigma``."""
    noise = np.random.default_rng(0).normal(size=(2 * looks, *power.shape))
    fields = gaussian_filter(noise * np.sqrt(power), (0, 2**0.5 * sigma, 2**0.5 * sigma))
    return torch.from_numpy(np.sqrt((fields**2).mean(0))).float()


@pytest.mark.parametrize("sigma", [0.7, 1.0, 1.5])
def test_the_resolution_is_measured_from_the_speckle(sigma):
    places = torch.cartesian_prod(*[torch.arange(32, 256, 64)] * 2)
    assert main_lobe_widths(focused(np.ones((256, 256)), sigma), places).median() == pytest.approx(sigma, rel=0.15)


@pytest.mark.parametrize("sigma", [0.8, 1.2])
@pytest.mark.parametrize("decibels", [25, 50])
def test_a_hull_is_as_long_and_wide_however_bright_it_is(sigma, decibels):
    power = np.ones((200, 200))
    power[98:102, 88:112] = 10 ** (decibels / 10)
    found = Prescreener().find(focused(power, sigma))
    assert found.lengths.tolist() == pytest.approx([24], abs=2.5)
    assert found.widths.tolist() == pytest.approx([4], abs=1.2)
    assert found.headings.tolist() == pytest.approx([90], abs=4)


def test_a_point_has_no_heading():
    power = np.ones((200, 200))
    power[100, 100] = 1e5
    assert Prescreener().find(focused(power, 1.0)).headings.isnan().tolist() == [True]
