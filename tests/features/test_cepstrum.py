import numpy as np
import pytest
import torch
from scipy import ndimage, signal

from sartorch.features import Cepstrum, GridCepstrum
from sartorch.features.cepstrum import rings
from sartorch.preprocess import MedianFilter, Taper
from tests.helpers import rand


@pytest.mark.parametrize("size", [3, 5])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.float64])
def test_median_matches_scipy(size, dtype):
    x = (255 * rand(3, 11, 14)).to(dtype)
    np.testing.assert_array_equal(MedianFilter(size)(x), ndimage.median_filter(x, (1, size, size), mode="nearest"))


def test_taper_is_a_hann_window_about_the_mean():
    x = rand(1, 8, 6)
    window = np.outer(signal.get_window("hann", 8), signal.get_window("hann", 6))
    np.testing.assert_allclose(Taper()(x), (x - x.mean()).numpy() * window + float(x.mean()))


@pytest.mark.parametrize("shape", [(16, 16), (15, 13)])
def test_cepstrum_follows_equation_1(shape):
    x = rand(2, *shape)
    np.testing.assert_allclose(Cepstrum()(x), np.fft.ifft2(np.log(np.abs(np.fft.fft2(x)))).real, atol=1e-10)


@pytest.mark.parametrize("average", ["magnitude", "power", "complex"])
@pytest.mark.parametrize("shape", [(24, 24), (25, 25), (24, 25)])
def test_grid_cepstrum_against_a_loop_over_cells(average, shape):
    x = rand(1, *shape)
    spectrum = np.fft.fft2(np.fft.ifftshift(x[0].numpy()))
    values = {"magnitude": abs(spectrum), "power": abs(spectrum) ** 2, "complex": spectrum}[average]
    bands = [[0], [1], [2, 3, 4], [5, 6, 7]]  # for 12 frequencies a side, 4 cells a side and growth 2
    u, v = (np.round(np.fft.fftfreq(n) * n) for n in shape)

    def members(f):
        return [*(np.isin(f, band) for band in bands), abs(f) > 7, *(np.isin(-f, band) for band in bands[:0:-1])]

    weights = np.outer(1 / (1 + abs(u)), 1 / (1 + abs(v)))
    grid = [[np.average(values[np.ix_(r, c)], weights=weights[np.ix_(r, c)]) for c in members(v)] for r in members(u)]
    cepstrum = np.fft.ifft2(np.log(np.abs(grid))).real
    np.testing.assert_allclose(GridCepstrum(8, 4, 2, 1, average)(x)[0], [cepstrum[p] for p in rings(4)], atol=1e-10)


def test_the_window_is_scanned_in_rings():
    assert rings(3) == [(0, 0), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)]


@pytest.mark.parametrize("step", [Cepstrum(), GridCepstrum(), GridCepstrum(average="complex")])
def test_gain_moves_the_origin_alone(step):
    x = rand(2, 32, 32) * (rand(2, 32, 32, seed=1) > 0.3)
    change = (step(37 * x) - step(x)).flatten(1)
    np.testing.assert_allclose(change[:, 0], np.log(37))
    np.testing.assert_allclose(change[:, 1:], 0, atol=1e-10)
