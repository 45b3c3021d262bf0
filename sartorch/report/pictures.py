"""Pillow images of chips, of scenes with boxes drawn on them, and of tables."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from sartorch.core.checks import as_real
from sartorch.detect.tiling import MaskedImage

# Fonts with Chinese, Japanese and Korean come first: those of Linux, Windows and macOS.
_FONTS = ("NotoSansCJK-Regular.ttc", "wqy-microhei.ttc", "msyh.ttc", "Arial Unicode.ttf", "DejaVuSans.ttf")

_MASK_COLOUR = "brown"
_MASK_OPACITY = 0.4
_LINE = 2  # pixels: the width of a box's outline
_GAP = 1  # pixels between a box and its outline, so that it hides nothing of the target


def grey_picture(amplitude: Tensor) -> Any:
    """Return amplitude as a grey image that saturates at six times the median, or at the peak if that is lower."""
    from PIL import Image

    pixels = amplitude.float().nan_to_num(0).cpu()
    lit = pixels[pixels > 0]
    ceiling = min(6 * float(lit.median()), float(lit.max())) if len(lit) else 1.0
    brightness = (pixels / ceiling).clamp(0, 1)
    return Image.fromarray((255 * brightness).byte().numpy())


def chip_picture(chip: Tensor) -> Any:
    """Return a chip as a grey image or, if it has channels, with the first three as red, green and blue.

    Each channel is stretched by itself. Two channels are magenta and green.
    """
    from PIL import Image

    amplitude = as_real(chip)
    if amplitude.dim() == 2:
        return grey_picture(amplitude)
    return Image.merge("RGB", [grey_picture(amplitude[colour % len(amplitude)]) for colour in range(3)])


def overview(image: Any, layers: Iterable[tuple[Tensor, str]], longest: int = 2048, mask: Any = None) -> Any:
    """Return a scene as an image of at most ``longest`` pixels a side, tinted where ``mask`` is true.

    Each layer is boxes, and the colour to draw them in.
    """
    from PIL import Image, ImageDraw

    factor = math.ceil(max(image.shape) / longest)
    picture = grey_picture(shrunk(image, factor)).convert("RGB")
    if mask is not None:
        opacity = (255 * _MASK_OPACITY * shrunk(mask, factor)).byte()
        picture.paste(_MASK_COLOUR, mask=Image.fromarray(opacity.numpy()))
    pen = ImageDraw.Draw(picture)
    margin = _GAP + _LINE
    for boxes, colour in layers:
        for left, top, right, bottom in (boxes / factor).tolist():
            # A box ends before its right and bottom, and Pillow's rectangle on them.
            corners = [left - margin, top - margin, right - 1 + margin, bottom - 1 + margin]
            pen.rectangle(corners, outline=colour, width=_LINE)
    return picture


def surroundings(image: Any, box: Sequence[float], longest: int, least_view: int) -> tuple[Any, tuple[int, int, int]]:
    """Return a grey image of a box and what is around it, and the left, top and side of the square that it shows.

    The square is twice as large as the box, and at least ``least_view`` pixels. The image is shrunk to ``longest``.
    """
    from PIL import Image

    xmin, ymin, xmax, ymax = box
    view = max(least_view, round(2 * max(xmax - xmin, ymax - ymin)))
    left, top = corner_around(box, view)
    side = min(view, longest)
    grey = grey_picture(square_at(image, left, top, view).sqrt())
    return grey.resize((side, side), Image.Resampling.BOX), (left, top, view)


def corner_around(box: Sequence[float], side: int) -> tuple[int, int]:
    """Return the left and the top of the square of whole pixels that has a box in its middle."""
    xmin, ymin, xmax, ymax = box
    return round((xmin + xmax - side) / 2), round((ymin + ymax - side) / 2)


def square_at(image: Any, left: int, top: int, side: int) -> Tensor:
    """Read a square that overlaps an image, with zeros beyond its edges."""
    part = image[max(0, top) : top + side, max(0, left) : left + side]
    square = torch.zeros(side, side)
    square[max(0, -top) :, max(0, -left) :][: part.shape[0], : part.shape[1]] = part
    return square


def thumbnail(image: Any, box: Sequence[float], colour: str, side: int = 150) -> Any:
    """Return the ``surroundings`` of a box at ``side`` pixels a side, with the box drawn in."""
    from PIL import Image, ImageDraw

    grey, (left, top, view) = surroundings(image, box, side, least_view=80)
    picture = grey.resize((side, side), Image.Resampling.NEAREST).convert("RGB")
    edges = [(edge - start) * side / view for edge, start in zip(box, (left, top) * 2, strict=True)]
    ImageDraw.Draw(picture).rectangle(edges, outline=colour)
    return picture


def shrunk(image: Any, factor: int) -> Tensor:
    """Average each square of side ``factor``, reading in strips so that a whole scene is never in memory."""
    height, width = image.shape
    strips = MaskedImage(image).strips(range(height), range(width), factor)
    return torch.cat([avg_pool2d(strip.nan_to_num(0)[None], factor, ceil_mode=True)[0] for strip in strips])


def table_picture(title: str, rows: Sequence[Sequence[str]]) -> Any:
    """Draw a table under a title, with each cell centred. The first row is its header."""
    from PIL import Image, ImageDraw

    font, height = caption_font(), 28  # pixels of a row
    edges = [0, *accumulate(math.ceil(max(map(font.getlength, column))) + 24 for column in zip(*rows, strict=True))]
    picture = Image.new("L", (max(edges[-1], int(font.getlength(title)) + 24), height * (len(rows) + 1) + 4), "white")
    pen = ImageDraw.Draw(picture)
    pen.text((12, height / 2), title, "black", font, anchor="lm")
    for number, row in enumerate(rows, 1):
        pen.line([0, height * (number + 1), edges[-1], height * (number + 1)], "black" if number == 1 else "silver")
        for cell, (left, right) in zip(row, pairwise(edges), strict=True):
            pen.text(((left + right) / 2, height * (number + 0.5)), cell, "black", font, anchor="mm")
    return picture


def caption_font(size: int = 14) -> Any:
    """Return the installed font that covers the most scripts, or else Matplotlib's own."""
    import matplotlib
    from PIL import ImageFont

    for name in _FONTS:
        with suppress(OSError):
            return ImageFont.truetype(name, size)
    return ImageFont.truetype(Path(matplotlib.get_data_path()) / "fonts/ttf/DejaVuSans.ttf", size)
