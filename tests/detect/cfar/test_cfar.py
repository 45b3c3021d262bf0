import numpy as np
import pytest
import torch
from scipy import ndimage, signal

from sartorch.detect import CellAveragingCFAR, FixedCFAR, OrderedStatisticCFAR, TwoParameterCFAR
from sartorch.detect.cfar.ring import ring_sum
from sartorch.detect.cfar.screening import Screen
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


def ring_of(guard, window):
    return np.pad(np.zeros((guard, guard)), (window - guard) // 2, constant_values=1)


@pytest.mark.parametrize(("guard", "window"), [(1, 3), (3, 9), (7, 11), (41, 61), (15, 45)])
@pytest.mark.parametrize("shape", [(1, 1), (5, 70), (66, 64)])
def test_ring_sums_against_a_convolution(guard, window, shape):
    x = rayleigh(2, *shape).double()
    expected = [signal.convolve2d(image, ring_of(guard, window), "same") for image in x.numpy()]
    np.testing.assert_allclose(ring_sum(x, guard, window), expected, rtol=1e-12)


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("shape", [(50, 60), (70, 20_000)])  # the second goes through in strips
def test_cell_averaging_against_a_convolution(shape, gap):
    x = rayleigh(1, *shape).double()
    x[0, 24:27, 10 : 10 + 5 * gap] = torch.nan
    power = x[0].numpy() ** 2
    total, cells = (
        ndimage.convolve(a, ring_of(3, 9), mode="constant") for a in (np.nan_to_num(power), np.isfinite(power) * 1.0)
    )
    np.testing.assert_array_equal(CellAveragingCFAR(0.05, 3, 9)(x)[0], power > (0.05 ** (-1 / cells) - 1) * total)


@pytest.mark.parametrize("gain", [2.0**-90, 2.0**-15, 2.0**90])
def test_cell_averaging_takes_any_gain_and_a_dark_ring_beside_a_bright_target(gain):
    x, cfar = rayleigh(1, 40, 80), CellAveragingCFAR(0.01, 3, 9)
    expected = cfar(x)[:, :, 20:]
    x[0, :, 5] = 1e7
    assert torch.equal(cfar(gain * x)[:, :, 20:], expected)


@pytest.mark.parametrize("step", [1, 2])
@pytest.mark.parametrize("pfa", [0.3, 1e-3])
def test_ruling_pixels_out_changes_no_alarm_of_the_ordered_statistic(pfa, step, monkeypatch):
    x = (3 * rayleigh(2, 61, 83) * torch.logspace(0, 2, 83)).round()  # with ties, and a slope of 40 dB
    x[0, 10:30, 40:50] = torch.nan
    x[1, 40:] = 0
    cfar = OrderedStatisticCFAR(pfa, 5, 13, step=step)
    screened = cfar(x)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)  # then every cell is compared
    assert screened.sum() > 0
    assert torch.equal(screened, cfar(x))


@pytest.mark.parametrize(("guard", "window"), [(41, 61), (11, 27), (13, 23), (3, 17)])
@pytest.mark.parametrize("gaps", [False, True])
def test_ruling_blocks_out_changes_no_alarm_of_cell_averaging(guard, window, gaps):
    x = rayleigh(2, 301, 403) * (1 + 3 * (torch.arange(403) > 200))
    x.view(-1)[::997] *= 4
    if gaps:
        x[:, 100:140, 50:300] = x[0, ::7, ::5] = torch.nan
    cfar = CellAveragingCFAR(1e-6, guard, window)
    assert cfar._screen(Screen(x.numpy(), [0, 301, 0, 403], guard, window)) is not None
    power = x.double().square().numpy()
    clutter, cells = (
        [signal.fftconvolve(each, ring_of(guard, window), "same") for each in values]
        for values in (np.nan_to_num(power), ~np.isnan(power))
    )
    cells = np.round(cells)
    expected = (power > (1e-6 ** (-1 / cells.clip(1)) - 1) * np.array(clutter)) & (cells >= cfar.least_cells)
    assert expected.sum() > 30
    np.testing.assert_array_equal(cfar.alarms(x), expected)


@pytest.mark.parametrize(
    ("kind", "step"), [*((kind, 1) for kind in WINDOWED), (CellAveragingCFAR, 2), (OrderedStatisticCFAR, 2)]
)
def test_parts_on_several_threads_give_the_alarms_of_every_ring(kind, step):
    x = rayleigh(1, 531, 2101)  # in parts of which the last are odd, and the first have no gap
    x.view(-1)[::997] *= 4
    x[0, 526, ::3] = torch.nan
    cfar = kind(1e-6, 9, 21, step=step)
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with torch.inference_mode():
            screened = cfar.alarms(x)
    finally:
        torch.set_num_threads(threads)
    assert screened.sum() > 200
    assert torch.equal(screened, cfar._alarms_in(x, 0, 531).bool())


@pytest.mark.parametrize("kind", WINDOWED)
@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float64])
def test_zeros_of_stored_integers_are_gaps_in_the_rings_that_are_summed(kind, dtype, monkeypatch):
    x = (20 * rayleigh(1, 201, 303)).round()
    x.view(-1)[::499] = 130
    x[:, 60:90, 50:200] = x[:, ::7, ::5] = 0
    amplitude = x.masked_fill(x == 0, torch.nan)
    cfar = kind(1e-5, 11, 27)
    expected = cfar._alarms_in(amplitude, 0, 201).nonzero()
    monkeypatch.setattr(cfar, "_places_in", None)  # which would sum every ring
    assert len(expected) > 50
    assert sorted(cfar._places((amplitude if dtype.is_floating_point else x).to(dtype)).tolist()) == expected.tolist()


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
