"""From mean power to the amplitude that a radar records: its PSF, thermal noise, speckle and upsampling."""

import functools
import math

import numpy as np
from PIL import Image
from scipy import fft, ndimage
from scipy.special import gammaincinv, ndtr

from sartorch.simulate.maritime.grids import Array, Frame, Rng, centres, from_db, resized
from sartorch.simulate.maritime.setting import Setting

_QUANTILES = 2**16
_SIDELOBE_REACH = 128  # pixels
_PADDING = 8  # pixels: as far as nearly all of the response to a point reaches


def form_image(rng: Rng, power: Array, setting: Setting, final_size: int) -> Array:
    """Return the amplitude of a close-up of ``power``, upsampled by one of the interpolations that viewers use."""
    focused = _gaussian_blur(_gaussian_blur(power, setting.psf_sigma).T, setting.psf_sigma).T
    noisy = with_thermal_noise(rng, focused, setting)
    amplitude = np.sqrt(noisy) * speckle(rng, setting.size, setting.looks, setting.speckle_size)
    method = rng.choice({Image.Resampling.BICUBIC: 0.5, Image.Resampling.BILINEAR: 0.3, Image.Resampling.NEAREST: 0.2})
    return np.abs(resized(amplitude, final_size, method))


def with_thermal_noise(rng: Rng, power: Array, setting: Setting) -> Array:
    """Add thermal noise in place of part of the sea, so that the two together stay at 0 dB."""
    noise_share = rng.log_uniform(0.03, 0.9)  # of the sea's power; on a calm day nearly all of it is thermal noise
    size = setting.size
    along, across = Frame(rng.uniform(0, size), rng.uniform(0, size), setting.azimuth).from_image(*centres(size))
    floor_db = np.zeros_like(along)  # over the noise floor's usual level
    if rng.chance(0.12):  # a seam between subswaths
        floor_db[across > 0] += rng.sign() * rng.uniform(1, 5)
    if rng.chance(0.1):  # scalloping
        floor_db += rng.uniform(0.4, 2) * np.cos(math.tau * along / rng.log_uniform(25, 200))
    if rng.chance(0.12):  # radio-frequency interference (RFI), as short dashes or as lines across the scene
        if rng.chance(0.4):
            dashes = rng.field(size, scale=1, stretch=rng.uniform(10, 40)) > 2  # standard deviations
            floor_db += np.rot90(dashes, rng.integer(0, 1)) * np.float32(rng.uniform(4, 9))
        else:
            lines = (np.abs(along) / rng.log_uniform(1, 6)).astype(int)
            floor_db += rng.uniform(1, 4.5) * rng.noise(lines.max() + 1).clip(0)[lines]
    return power - noise_share * np.minimum(power, 1) + noise_share * from_db(floor_db)


def speckle(rng: Rng, size: int, looks: float, cell: tuple[float, float] = (1, 1)) -> Array:
    """Draw the amplitude of multilook speckle of mean power 1, correlated over a ``cell`` of this height and width."""
    shape = [math.ceil(size / side) for side in cell]
    # Drawing from a table of quantiles is several times quicker than drawing from the gamma distribution.
    amplitude = speckle_quantiles(looks)[rng.numpy.integers(_QUANTILES, size=shape, dtype=np.uint16)]
    return np.abs(resized(amplitude, size, Image.Resampling.LANCZOS))  # Lanczos keeps most of the contrast


@functools.cache
def speckle_quantiles(looks: float) -> Array:
    """Return equally likely amplitudes of speckle."""
    probabilities = np.arange(0.5, _QUANTILES) / _QUANTILES
    return np.sqrt(gammaincinv(looks, probabilities) / looks).astype(np.float32)


def _gaussian_blur(values: Array, sigma: float) -> Array:
    """Blur down the columns. For so few taps, sums of slices are several times quicker than SciPy."""
    radius = round(3.5 * sigma)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1, dtype=np.float32) / sigma) ** 2)
    padded = np.pad(values, ((radius, radius), (0, 0)), mode="edge")
    total = np.zeros_like(values)
    for start, tap in enumerate(taps / taps.sum()):
        total += tap * padded[start : start + len(values)]
    return total


def focus(rng: Rng, power: Array, setting: Setting) -> Array:
    """Convolve ``power`` with a wide swath's point spread function, a product of profiles in azimuth and range."""
    middle = Frame(_SIDELOBE_REACH + 0.5, _SIDELOBE_REACH + 0.5, setting.azimuth)
    along, across = middle.from_image(*centres(2 * _SIDELOBE_REACH + 1))
    psf = _profile(rng, along, setting.psf_sigma, ripple=0.4) * _profile(rng, across, setting.psf_sigma, ripple=1)
    padded = np.pad(power, _PADDING, mode="edge")
    # This is `scipy.signal.fftconvolve`, whose import takes as long as ten scenes.
    shape = [fft.next_fast_len(len(padded) + 2 * _SIDELOBE_REACH, real=True)] * 2
    spectrum, response = fft.rfftn(padded, shape), fft.rfftn(psf / psf.sum(), shape)
    start = _SIDELOBE_REACH + _PADDING
    return fft.irfftn(spectrum * response, shape)[start:, start:][: len(power), : len(power)].clip(0).astype(np.float32)


def _profile(rng: Rng, distances: Array, sigma: float, ripple: float) -> Array:
    """Return the response along one axis, whose sidelobes fall as the square of the distance.

    Averaging looks fills their nulls, and more so in azimuth.
    """
    period = rng.uniform(2.4, 3.8) * sigma
    waves = 1 + ripple * rng.uniform(0.3, 1) * np.cos(math.tau * distances / period)
    sidelobes = from_db(rng.uniform(-29, -19)) * waves / np.maximum(np.abs(distances) / period, 1) ** 2
    return np.exp(-0.5 * (distances / sigma) ** 2) + sidelobes


def correlated_speckle(rng: Rng, setting: Setting) -> Array:
    """Draw the amplitude of multilook speckle of mean power 1, whose grains are nearly as wide as the main lobe."""
    field = ndimage.gaussian_filter(rng.noise(setting.size, setting.size), 0.9 * setting.psf_sigma, mode="wrap")
    quantiles = speckle_quantiles(setting.looks)
    return quantiles[(ndtr(field / field.std()) * (len(quantiles) - 1)).astype(int)]
