"""PNG, JPEG and BMP, through Pillow."""

import os
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageFile, ImageOps

from sartorch.io.formats import gdal
from sartorch.io.geo.georeference import locator, place
from sartorch.io.source import BandChoice, Format, Source, band_index, colour_bands, starts_with, to_grey
from sartorch.io.values import Packing

DRIVERS = ("JPEG", "PNG", "BMP")  #: as both Pillow and GDAL call them
_AS_STORED = 1  # of EXIF's orientations
_WHOLE = 80_000_000  # pixels; larger pictures are read in windows

# Pillow warns from about this size, and such pictures are never decoded by it here.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning, module="PIL.Image")


def open_picture(driver: str, path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Open a picture with Pillow. GDAL is asked only if it has a sidecar, since chips come by the thousand."""
    if picture := with_pillow(path):
        with picture:
            source = _decoded(picture, band)
        if not has_sidecar(path):
            return source
        with gdal.open_dataset(path, driver) as dataset:
            if not Packing(dataset.scales[0], dataset.offsets[0]).is_scaled() and not dataset.nodata:
                return place(source, locator(dataset, source.notes))
    return gdal.source_of_dataset(opened.enter_context(gdal.open_dataset(path, driver)), band)


def world_file_endings(suffix: str) -> list[str]:
    """Return the endings that the world file of an image may have: ``.pgw``, ``.pngw`` and ``.wld`` for a PNG."""
    suffix = suffix.lower() or ".x"
    return [f".{suffix[1]}{suffix[-1]}w", f"{suffix}w", ".wld"]


def has_sidecar(path: Path) -> bool:
    """Return whether a world file or GDAL's own metadata lies beside a picture."""
    suffix = path.suffix
    stem = str(path).removesuffix(suffix)  # pathlib, or an exception for each name, would slow the reading of chips
    endings = [*world_file_endings(suffix), f"{suffix}.aux.xml"]
    return any(os.access(stem + case(each), os.F_OK) for each in endings for case in (str.lower, str.upper))


def with_pillow(path: Path) -> ImageFile.ImageFile | None:
    """Open a picture. None if it is better left to GDAL: very large, or 16-bit colour, which Pillow cuts to 8."""
    try:
        picture = Image.open(path, formats=DRIVERS)
    except Image.DecompressionBombError:
        return None
    is_colour_png = picture.format == "PNG" and picture.mode in ("RGB", "RGBA")
    is_deep = is_colour_png and "16" in str(picture.tile[0][-1])  # only the raw mode shows it, as RGB;16B
    if is_deep or picture.width * picture.height > _WHOLE:
        picture.close()
        return None
    return picture


def _decoded(picture: ImageFile.ImageFile, band: BandChoice) -> Source:
    """Decode the channel that is asked for, or else grey. Wholly transparent pixels have no data."""
    notes: list[str] = []
    orientation = picture.getexif().get(ExifTags.Base.Orientation, _AS_STORED)
    if orientation != _AS_STORED:  # as labelling tools and viewers show it
        ImageOps.exif_transpose(picture, in_place=True)
    colour = np.zeros((0, 0, 3))
    if picture.mode in ("L", "I", "I;16", "I;16B"):  # one channel of 8, 32 or 16 bits
        band_index(band, 1, notes)  # refuses any other band
        transparent = picture.info.get("transparency")  # GDAL's nodata. Zeros need no mark, and chips have them
        pixels = Packing(fills=(transparent,) if transparent else ()).unpack(np.asarray(picture))
    else:
        rgba = np.asarray(picture.convert("RGBA"))
        colour = rgba[..., :3]
        pixels = to_grey(colour, notes) if band is None else colour[..., band_index(band, 3, notes)]
        pixels = Packing().unpack(pixels, rgba[..., 3] > 0 if "A" in picture.mode else None)
    return Source(
        format=str(picture.format),
        shape=(picture.height, picture.width),
        pixels=lambda rows, columns: pixels[rows, columns],
        scale="amplitude",
        metadata={} if orientation == _AS_STORED else {"orientation": orientation},
        notes=notes,
        radar_bands=lambda: colour_bands(colour),
    )


def _format(driver: str, signature: bytes, *suffixes: str) -> Format:
    dataset = partial(gdal.open_dataset, driver=driver)
    return Format(driver, starts_with(signature), partial(open_picture, driver), suffixes, dataset=dataset)


JPEG = _format("JPEG", b"\xff\xd8\xff", ".jpg", ".jpeg")
PNG = _format("PNG", b"\x89PNG", ".png")
BMP = _format("BMP", b"BM", ".bmp")
SUFFIXES = (*JPEG.suffixes, *PNG.suffixes, *BMP.suffixes)
