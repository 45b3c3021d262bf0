"""Where in a scene to cut clutter chips. A site is a chip's top left corner, as a row and a column."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from sartorch.io.labels.box import Box

# These sizes are rules of thumb.
CLEARANCE = 30  #: pixels between a clutter chip and any labelled box
_CELL = 4  # pixels; bright spots are sought on this grid


def free_sites(image: Tensor, boxes: Sequence[Box], size: int) -> Tensor:
    """A mask of the sites whose chip is inside the image, clear of the boxes, and has data throughout."""
    height, width = image.shape
    if min(height, width) < size:
        return torch.zeros(0, 0, dtype=torch.bool)
    free = torch.ones(height - size + 1, width - size + 1, dtype=torch.bool)
    if image.is_floating_point() and bool(image.isnan().any()):
        gaps = image.isnan().float()[None]
        gap_in_row = max_pool2d(gaps, (1, size), stride=1)
        gap_in_chip = max_pool2d(gap_in_row, (size, 1), stride=1)[0]
        free &= gap_in_chip == 0
    before = CLEARANCE + size - 1  # a chip reaches down and to the right from its site
    for box in boxes:
        top = max(0, math.floor(box.ymin) - before)
        left = max(0, math.floor(box.xmin) - before)
        bottom = math.ceil(box.ymax) + CLEARANCE
        right = math.ceil(box.xmax) + CLEARANCE
        free[top:bottom, left:right] = False
    return free


def random_sites(free: Tensor, count: int, rng: torch.Generator) -> list[list[int]]:
    """Up to ``count`` of the ``free`` sites, drawn with replacement."""
    if not count or not free.numel():
        return []
    height, width = free.shape
    draws = 50 * count  # rejection sampling, as some sites are not free
    rows = torch.randint(height, (draws,), generator=rng)
    columns = torch.randint(width, (draws,), generator=rng)
    return _first_free(torch.stack([rows, columns], dim=1), free, count)


def bright_sites(image: Tensor, free: Tensor, size: int, count: int) -> list[list[int]]:
    """Up to ``count`` of the ``free`` sites whose chips are centred on the brightest spots, the brightest first."""
    if not count or not free.numel():
        return []
    centres = _bright_cells(image) * _CELL + _CELL // 2
    sites = centres - size // 2
    in_image = ((sites >= 0) & (sites < torch.tensor(free.shape))).all(dim=1)
    return _first_free(sites[in_image], free, count)


def _bright_cells(image: Tensor) -> Tensor:
    """``[K, 2]``: the row and column of each cell that is a local maximum of brightness, the brightest first."""
    cells = avg_pool2d(image.float().nan_to_num(0)[None], _CELL)
    level = avg_pool2d(cells, kernel_size=3, stride=1, padding=1)
    local_max = max_pool2d(level, kernel_size=9, stride=1, padding=4)
    is_peak = level == local_max  # non-maximum suppression
    order = level[is_peak].argsort(descending=True, stable=True)
    return is_peak[0].nonzero()[order]


def _first_free(sites: Tensor, free: Tensor, count: int) -> list[list[int]]:
    rows, columns = sites.T
    return sites[free[rows, columns]][:count].tolist()
