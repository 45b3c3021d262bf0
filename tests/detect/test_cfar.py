import numpy as np
import pytest
import torch
from scipy import ndimage

from sartorch.detect import CellAveragingCFAR, FixedCFAR, OrderedStatisticCFAR, TwoParameterCFAR
from sartorch.preprocess import LeeFilter
from tests.helpers import rayleigh

WINDOWED = [CellAveragingCFAR, TwoParameterCFAR, OrderedStatisticCFAR]


@pytest.mark.parametrize("kind", [FixedCFAR, *WINDOWED])
@pytest.mark.parametrize("pfa", [1e-2, 1e-3])
def test_the_false_alarm_rate_on_rayleigh_clutter(kind, pfa):
    cfar = kind(pfa) if kind is FixedCFAR else kind(pfa, 5, 13)
    assert cfar(7 * rayleigh(4, 500, 500)).mean() == pytest.approx(pfa, rel=0.1)


@pytest.mark.parametrize("kind", WINDOWED)
def test_the_rate_holds_along_borders_and_gaps(kind):
    x = rayleigh(400, 40, 40)
    x[:, :, 20:30] = torch.nan
    alarms = kind(0.01, 5, 13)(x)
    assert alarms[:, :, 20:30].sum() == 0
    assert torch.cat([alarms[:, 0, :20], alarms[:, :, 0], alarms[:, :, 19]], 1).mean() == pytest.approx(0.01, rel=0.2)


@pytest.mark.parametrize("kind", WINDOWED)
def test_a_flat_image_raises_no_alarm(kind):
    assert kind(0.01, 5, 13)(torch.full((1, 40, 40), 0.37)).sum() == 0


def test_cell_averaging_against_a_convolution():
    x, ring = rayleigh(1, 50, 60).double(), np.ones((9, 9))
    ring[3:6, 3:6] = 0
    power = x[0].numpy() ** 2
    total, cells = (ndimage.convolve(a, ring, mode="constant") for a in (power, np.ones_like(power)))
    np.testing.assert_array_equal(CellAveragingCFAR(0.05, 3, 9)(x)[0], power > (0.05 ** (-1 / cells) - 1) * total)


def test_the_ordered_statistic_sees_a_target_beside_a_brighter_one():
    x = rayleigh(1, 41, 41)
    x[0, 20, 20], x[0, 20, 26] = 9, 200
    assert OrderedStatisticCFAR(1e-6, 5, 17)(x)[0, 20, 20] == 1
    assert CellAveragingCFAR(1e-6, 5, 17)(x)[0, 20, 20] == 0


@pytest.mark.parametrize("size", [3, 7])
@pytest.mark.parametrize("shape", [(30, 20), (300, 3000)])  # the second goes through in strips
def test_lee_against_scipy(size, shape):
    x = rayleigh(*shape).double().numpy()
    x[4:9, 5] = np.nan
    count, total, squares = (
        ndimage.uniform_filter(np.nan_to_num(a), size, mode="constant") for a in (np.isfinite(x) * 1.0, x, x**2)
    )
    mean = total / count
    gain = np.maximum(0, 1 - (4 / np.pi - 1) / 2 * mean**2 / (squares / count - mean**2))
    np.testing.assert_allclose(LeeFilter(size, 2)(torch.from_numpy(x)[None])[0], mean + gain * (x - mean), atol=1e-7)
