"""What holds for a whole scene: the radar, the product, and how large and bright its ships tend to be."""

import math
from typing import NamedTuple

import numpy as np

from sartorch.data.simulate.maritime.product import Product, random_product
from sartorch.data.simulate.maritime.rng import Rng

# A scene's typical ship in final pixels: ranges, and the probability of each. Scenes of small ships hold more of them.
_OFFSHORE_LENGTH = {(4, 11): 0.13, (11, 24): 0.22, (24, 60): 0.4, (60, 130): 0.19, (130, 280): 0.06}
_INSHORE_LENGTH = {(5, 12): 0.08, (12, 28): 0.2, (28, 70): 0.33, (70, 140): 0.29, (140, 260): 0.1}


class Setting(NamedTuple):
    """What holds for a whole scene.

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
    """Along an axis of the image or, as in a geocoded one, at an angle to it."""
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
