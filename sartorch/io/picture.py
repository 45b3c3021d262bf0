"""PNG, JPEG and BMP, through Pillow."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image

from sartorch.io.source import Source, band_index, to_grey

_WHOLE = 80_000_000  # pixels; larger pictures are read in windows

# Pillow warns from about this size, and such pictures are never decoded by it here.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning, module="PIL.Image")


def open_picture(path: Path, band: int | None) -> Source | None:
    """Decode a picture. None if it is better left to GDAL: very large, or 16-bit colour, which Pillow cuts to 8."""
    try:
        picture = Image.open(path, formats=["JPEG", "PNG", "BMP"])
    except Image.DecompressionBombError:
        return None
    with picture:
        deep_colour = picture.format == "PNG" and picture.mode in ("RGB", "RGBA") and "16" in str(picture.tile[0][3])
        if deep_colour or picture.width * picture.height > _WHOLE:
            return None
        notes: list[str] = []
        if picture.mode in ("L", "I", "I;16", "I;16B"):
            band_index(band, 1, notes)
            pixels = np.asarray(picture)
        else:
            colour = np.asarray(picture.convert("RGBA"))
            pixels = colour[..., band_index(band, 3, notes)] if band else to_grey(colour[..., :3], notes)
            if "A" in picture.mode and not colour[..., 3].all():
                pixels = np.where(colour[..., 3] > 0, pixels, np.float32("nan"))
        shape = picture.height, picture.width
        return Source(str(picture.format), shape, lambda r, c: pixels[r, c], scale="amplitude", notes=notes)
