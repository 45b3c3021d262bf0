"""What holds for a whole scene: the radar, its typical ship, and the product in which its values are stored."""

import io
import math
from typing import NamedTuple

import numpy as np
from PIL import Image

from sartorch.simulate.maritime.grids import Array, Frame, Mask, Rng, centres, from_db

_WHITE = 255


class Product(NamedTuple):
    """How a scene is stored.

    Attributes:
        kind: 8-bit and ``linear``, ``gamma`` or ``decibels`` in amplitude, or else ``counts`` or ``floats``.
        white_db: The power over the sea at which an 8-bit image saturates, or at which one would view the others.
    """

    kind: str
    white_db: float

    @property
    def is_8bit(self) -> bool:
        """Whether it is stored as a picture of 256 grey levels."""
        return self.kind not in ("counts", "floats")


def random_product(rng: Rng, looks: float) -> Product:
    """Draw how a scene is stored."""
    # At 20 dB a linear image's sea is grey level 25, as most of SSDD's are.
    white_db = rng.uniform(*rng.choice({(17, 23): 0.5, (13, 19): 0.22, (9, 15): 0.16, (23, 36): 0.12}))
    min_white_db = 13 / looks**0.25  # or speckle would saturate
    kind = rng.choice({"linear": 0.43, "gamma": 0.22, "decibels": 0.07, "counts": 0.16, "floats": 0.12})
    return Product(kind, max(white_db, min_white_db))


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
        image = _jpeg_compressed(image, quality=rng.integer(55, 96))
    return image.astype(np.float32)


def random_swath(rng: Rng, size: int) -> Mask:
    """Draw a mask of where there is data: everywhere, or at times only up to a straight edge."""
    if not rng.chance(0.07):
        return np.ones((size, size), bool)
    outward, _ = Frame(size / 2, size / 2, rng.angle()).from_image(*centres(size))
    return outward < rng.uniform(0.2, 0.48) * size


def no_data(rng: Rng, product: Product) -> float:
    """Return the value beyond the swath."""
    return math.nan if product.kind == "floats" and rng.chance(0.5) else 0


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


def _jpeg_compressed(image: np.ndarray, quality: int) -> np.ndarray:
    file = io.BytesIO()
    Image.fromarray(image).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file))


# A scene's typical ship in final pixels: ranges, and the probability of each. Scenes of small ships hold more of them.
_OFFSHORE_LENGTH = {(4, 11): 0.13, (11, 24): 0.22, (24, 60): 0.4, (60, 130): 0.19, (130, 280): 0.06}
_INSHORE_LENGTH = {(5, 12): 0.08, (12, 28): 0.2, (28, 70): 0.33, (70, 140): 0.29, (140, 260): 0.1}


class Setting(NamedTuple):
    """A scene's radar and product, and the size and brightness of its typical ship.

    Attributes:
        size: The side of the scene before it is upsampled.
        zoom: The upsampling factor.
        looks: The equivalent number of looks (ENL).
        speckle_size: The height and width over which speckle is correlated.
        psf_sigma: The standard deviation of the main lobe of the point spread function.
        azimuth: The direction of flight, in radians from the x axis.
        product: How the scene is stored.
        ship_length: A typical ship's length, by which ports and towns are sized too.
        ship_db: A typical ship's power over the sea.
    """

    size: int
    zoom: float
    looks: float
    speckle_size: tuple[float, float]
    psf_sigma: float
    azimuth: float
    product: Product
    ship_length: float
    ship_db: float


def random_setting(rng: Rng, final_size: int, inshore: bool) -> Setting:
    """Draw the setting of a close-up scene."""
    looks = rng.choice({1: 0.52, 1.5: 0.06, 2: 0.07, 3: 0.07, 4.4: 0.14, 7: 0.05, 10: 0.05, 20: 0.04})
    product = random_product(rng, looks)
    length = _ship_length(rng, product, inshore)
    size = round(final_size / _zoom(rng, product, length))
    zoom = final_size / size
    psf_sigma = rng.uniform(0.3, 0.95)
    return Setting(
        size=size,
        zoom=zoom,
        looks=looks,
        speckle_size=_speckle_size(rng, psf_sigma),
        psf_sigma=psf_sigma,
        azimuth=random_azimuth(rng, upright_share=0.4),
        product=product,
        ship_length=length / zoom,
        ship_db=_ship_db(rng, product, length / zoom),
    )


def _ship_length(rng: Rng, product: Product, inshore: bool) -> float:
    if not product.is_8bit and rng.chance(0.6):
        return rng.log_uniform(4, 26)  # counts and floats are mostly whole scenes at 10 m
    return rng.log_uniform(*rng.choice(_INSHORE_LENGTH if inshore else _OFFSHORE_LENGTH))


def _zoom(rng: Rng, product: Product, ship_length: float) -> float:
    if not (product.is_8bit and rng.chance(0.62)):
        return 1
    max_zoom = ship_length / 4.5  # leaves a typical ship 4.5 pixels before upsampling
    return max(1, min(rng.log_uniform(1.15, 4.5), max_zoom))


def _speckle_size(rng: Rng, psf_sigma: float) -> tuple[float, float]:
    side = max(1, psf_sigma * rng.uniform(1, 2.2))
    stretched = side * rng.log_uniform(1.2, 2.6) if rng.chance(0.35) else side
    return (side, stretched) if rng.sign() > 0 else (stretched, side)


def random_azimuth(rng: Rng, upright_share: float) -> float:
    """Draw the direction of flight: along an axis of the image or, as in a geocoded one, at an angle to it."""
    axis = rng.integer(0, 3) * math.pi / 2
    return axis if rng.chance(upright_share) else axis + rng.normal(0.22)


def _ship_db(rng: Rng, product: Product, length: float) -> float:
    if rng.chance(0.02):  # weak ships
        return max(rng.uniform(9, 15), product.white_db - 8)  # or a dark image would not show them
    if product.is_8bit:
        excess = rng.uniform(*rng.choice({(-5, -1): 0.1, (-1, 6): 0.5, (6, 16): 0.4}))
        kept = float(np.interp(length, (15, 80), (1, 0.25)))  # less of it on a long hull, which shows its dark deck
        return product.white_db + min(excess, excess * kept)
    return rng.uniform(16, 42)
