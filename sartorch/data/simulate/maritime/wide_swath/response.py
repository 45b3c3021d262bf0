"""The radar's response at a spacing of half its resolution: a main lobe with sidelobes, and correlated speckle."""

import math

import numpy as np
from scipy import ndimage, signal
from scipy.special import ndtr

from sartorch.data.simulate.maritime.grids import Array, Frame, centres, from_db
from sartorch.data.simulate.maritime.imaging import speckle_quantiles
from sartorch.data.simulate.maritime.rng import Rng
from sartorch.data.simulate.maritime.setting import Setting

_REACH = 128  # of the sidelobes


def focus(rng: Rng, power: Array, setting: Setting) -> Array:
    """``power`` convolved with the point spread function, which is a product of profiles in azimuth and in range."""
    along, across = Frame(_REACH + 0.5, _REACH + 0.5, setting.azimuth).from_image(*centres(2 * _REACH + 1))
    psf = _profile(rng, along, setting.psf_sigma, ripple=0.4) * _profile(rng, across, setting.psf_sigma, ripple=1)
    padded = np.pad(power, 8, mode="edge")  # as far as nearly all of the response reaches
    return signal.fftconvolve(padded, psf / psf.sum(), "same")[8:-8, 8:-8].clip(0).astype(np.float32)


def _profile(rng: Rng, distances: Array, sigma: float, ripple: float) -> Array:
    """Sidelobes fall as the square of the distance. Averaging looks fills their nulls, and more so in azimuth."""
    period = rng.uniform(2.4, 3.8) * sigma
    waves = 1 + ripple * rng.uniform(0.3, 1) * np.cos(math.tau * distances / period)
    sidelobes = from_db(rng.uniform(-29, -19)) * waves / np.maximum(np.abs(distances) / period, 1) ** 2
    return np.exp(-0.5 * (distances / sigma) ** 2) + sidelobes


def correlated_speckle(rng: Rng, setting: Setting) -> Array:
    """The amplitude of multilook speckle of mean power 1, whose grains are nearly as wide as the main lobe."""
    field = ndimage.gaussian_filter(rng.noise(setting.size, setting.size), 0.9 * setting.psf_sigma, mode="wrap")
    quantiles = speckle_quantiles(setting.looks)
    return quantiles[(ndtr(field / field.std()) * (len(quantiles) - 1)).astype(int)]
