"""A picture of a scene with boxes drawn on it."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from sartorch.detect.tiling import MaskedScene
from sartorch.report.page import grey_picture


def overview(image: Any, layers: Iterable[tuple[Tensor, str]], longest: int = 2048) -> Any:
    """A Pillow image of at most ``longest`` pixels a side, with each layer's boxes in its colour."""
    from PIL import ImageDraw

    height, width = image.shape
    step = -(-max(height, width) // longest)
    strips = MaskedScene(image).strips(range(height), range(width), step)
    small = torch.cat([avg_pool2d(strip.nan_to_num(0)[None], step, ceil_mode=True)[0] for strip in strips])
    picture = grey_picture(small).convert("RGB")
    pen = ImageDraw.Draw(picture)
    for boxes, colour in layers:
        for left, top, right, bottom in (boxes / step).tolist():
            pen.rectangle([left - 3, top - 3, right + 2, bottom + 2], outline=colour, width=2)
    return picture
