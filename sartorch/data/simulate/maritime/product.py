"""From amplitude to the values in a file: 8-bit images, 16-bit digital numbers (counts) or calibrated floats."""

import io
import math
from typing import NamedTuple

import numpy as np
from PIL import Image

from sartorch.data.simulate.maritime.grids import Array, Frame, Mask, centres, from_db
from sartorch.data.simulate.maritime.rng import Rng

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
        return self.kind not in ("counts", "floats")


def random_product(rng: Rng, looks: float) -> Product:
    # At 20 dB a linear image's sea is grey level 25, as most of SSDD's are.
    white_db = rng.uniform(*rng.choice({(17, 23): 0.5, (13, 19): 0.22, (9, 15): 0.16, (23, 36): 0.12}))
    min_white_db = 13 / looks**0.25  # or speckle would saturate
    kind = rng.choice({"linear": 0.43, "gamma": 0.22, "decibels": 0.07, "counts": 0.16, "floats": 0.12})
    return Product(kind, max(white_db, min_white_db))


def encode(rng: Rng, amplitude: Array, product: Product) -> Array:
    """The values that the product holds for an ``amplitude`` that is about 1 on the sea."""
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
    """Where there is data: everywhere, or at times only up to a straight edge."""
    if not rng.chance(0.07):
        return np.ones((size, size), bool)
    outward, _ = Frame(size / 2, size / 2, rng.angle()).from_image(*centres(size))
    return outward < rng.uniform(0.2, 0.48) * size


def no_data(rng: Rng, product: Product) -> float:
    """The value beyond the swath."""
    return math.nan if product.kind == "floats" and rng.chance(0.5) else 0


def _tone_map(rng: Rng, amplitude: Array, product: Product) -> Array:
    """Tone mapping, from 0 for black to 1 for white."""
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
