"""What holds for a whole scene: the radar, its typical ship, and the product in which its values are stored."""

import io
import math
from typing import NamedTuple

import numpy as np
from PIL import Image

from sartorch.simulate.maritime.grids import Array, Rng, from_db

_WHITE = 255


class Product(NamedTuple):
    """How a scene is stored."""

    kind: str  #: 8-bit and ``linear``, ``gamma`` or ``decibels`` in amplitude, or else ``counts`` or ``floats``
    white_db: float  #: the power over the sea at which an 8-bit image saturates, or at which one would view the others

    @property
    def is_8bit(self) -> bool:
        """Whether it is stored as a picture of 256 grey levels."""
        return self.kind not in ("counts", "floats")


def encode(rng: Rng, amplitude: Array, product: Product) -> Array:
    """Return the values that the product holds for an ``amplitude`` that is about 1 on the sea."""
    if product.kind == "floats":
        return amplitude * rng.log_uniform(0.01, 1.0)
    if product.kind == "counts":
        return np.rint(amplitude * rng.log_uniform(12, 400)).clip(1, 65535)
    tone = _tone_map(rng, amplitude, product)
    if rng.chance(0.12):  # haze, which lifts black to a grey
        tone += rng.uniform(0.0, 0.2) * (1 - tone)
    image = np.rint(tone * _WHITE).astype(np.uint8)
    if rng.chance(0.08):  # a white line along an edge, from the window that the image was cut out of
        np.rot90(image, rng.integer(0, 3))[: rng.integer(1, 3)] = _WHITE
    if rng.chance(0.6):
        Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=rng.integer(55, 96))
        image = np.asarray(Image.open(file))
    return image.astype(np.float32)


def _tone_map(rng: Rng, amplitude: Array, product: Product) -> Array:
    """Map amplitude to tones, from 0 for black to 1 for white."""
    white = math.sqrt(from_db(product.white_db))
    if product.kind == "decibels":
        floor = math.sqrt(from_db(rng.uniform(-22, -4)))
        return np.log(amplitude.clip(floor, white) / floor) / math.log(white / floor)
    black = rng.uniform(0.35, 1.05) if rng.chance(0.38) else 0  # of the sea's amplitude; what is darker is clipped
    tone = (amplitude.clip(black, white) - black) / (white - black)
    if product.kind != "gamma":
        return tone
    gamma = rng.log_uniform(*rng.choice({(0.5, 1.7): 0.55, (1.7, 2.2): 0.45}))  # 2 shows power, not amplitude
    return tone.clip(0, 1) ** gamma


# A scene's typical ship in final pixels: ranges, and the probability of each. Scenes of small ships hold more of them.
_OFFSHORE_LENGTH = {(4, 11): 0.13, (11, 24): 0.22, (24, 60): 0.4, (60, 130): 0.19, (130, 280): 0.06}
_INSHORE_LENGTH = {(5, 12): 0.08, (12, 28): 0.2, (28, 70): 0.33, (70, 140): 0.29, (140, 260): 0.1}


class Setting(NamedTuple):
    """A scene's radar and product, and the size and brightness of its typical ship."""

    size: int  #: the side of the scene before it is upsampled
    zoom: float  #: the upsampling factor
    looks: float  #: the equivalent number of looks (ENL)
    speckle_size: tuple[float, float]  #: the height and width over which speckle is correlated
    psf_sigma: float  #: the standard deviation of the main lobe of the point spread function
    azimuth: float  #: the direction of flight, in radians from the x axis
    product: Product  #: how the scene is stored
    ship_length: float  #: a typical ship's length, by which ports and towns are sized too
    ship_db: float  #: a typical ship's power over the sea


def close_up_setting(rng: Rng, final_size: int, inshore: bool) -> Setting:
    """Draw the setting of a close-up scene."""
    looks = rng.choice({1: 0.52, 1.5: 0.06, 2: 0.07, 3: 0.07, 4.4: 0.14, 7: 0.05, 10: 0.05, 20: 0.04})
    # At 20 dB a linear image's sea is grey level 25, as most of SSDD's are.
    white_db = rng.uniform(*rng.choice({(17, 23): 0.5, (13, 19): 0.22, (9, 15): 0.16, (23, 36): 0.12}))
    white_db = max(white_db, 13 / looks**0.25)  # or speckle would saturate
    kind = rng.choice({"linear": 0.43, "gamma": 0.22, "decibels": 0.07, "counts": 0.16, "floats": 0.12})
    product = Product(kind, white_db)

    if not product.is_8bit and rng.chance(0.6):
        final_length = rng.log_uniform(4, 26)  # counts and floats are mostly whole scenes at 10 m
    else:
        final_length = rng.log_uniform(*rng.choice(_INSHORE_LENGTH if inshore else _OFFSHORE_LENGTH))
    size = final_size
    if product.is_8bit and rng.chance(0.62):
        max_zoom = final_length / 4.5  # leaves a typical ship 4.5 pixels before upsampling
        size = round(final_size / max(1, min(rng.log_uniform(1.15, 4.5), max_zoom)))
    zoom = final_size / size
    length = final_length / zoom

    psf_sigma = rng.uniform(0.3, 0.95)
    grain = max(1, psf_sigma * rng.uniform(1, 2.2))
    stretched = grain * rng.log_uniform(1.2, 2.6) if rng.chance(0.35) else grain
    speckle_size = (grain, stretched) if rng.chance(0.5) else (stretched, grain)
    azimuth = _azimuth(rng, upright_share=0.4)

    if rng.chance(0.02):  # weak ships
        ship_db = max(rng.uniform(9, 15), white_db - 8)  # or a dark image would not show them
    elif product.is_8bit:
        excess = rng.uniform(*rng.choice({(-5, -1): 0.1, (-1, 6): 0.5, (6, 16): 0.4}))
        kept = float(np.interp(length, (15, 80), (1, 0.25)))  # less of it on a long hull, which shows its dark deck
        ship_db = white_db + min(excess, excess * kept)
    else:
        ship_db = rng.uniform(16, 42)
    return Setting(size, zoom, looks, speckle_size, psf_sigma, azimuth, product, length, ship_db)


def wide_swath_setting(rng: Rng, size: int) -> Setting:
    """Draw the setting of a piece of a wide swath."""
    kind = rng.choice({"linear": 0.5, "gamma": 0.06, "decibels": 0.04, "counts": 0.2, "floats": 0.2})
    # A picture's stretch is the same all over a scene, so a calm sea is darker in it, and a ship stands higher over it.
    white_db = rng.uniform(12, 27)
    psf_sigma = rng.uniform(0.7, 1.15)
    return Setting(
        size=size,
        zoom=1,
        looks=rng.choice({2.5: 0.25, 3.5: 0.25, 4.4: 0.4, 8: 0.1}),
        speckle_size=(math.sqrt(math.tau) * psf_sigma,) * 2,
        psf_sigma=psf_sigma,
        azimuth=_azimuth(rng, upright_share=0.7),
        product=Product(kind, white_db),
        ship_length=rng.log_uniform(5, 18),
        ship_db=24 + 0.7 * (white_db - 18) + rng.normal(2),
    )


def _azimuth(rng: Rng, upright_share: float) -> float:
    """Draw the direction of flight: along an axis of the image or, as in a geocoded one, at an angle to it."""
    axis = rng.integer(0, 3) * math.pi / 2
    return axis if rng.chance(upright_share) else axis + rng.normal(0.22)
