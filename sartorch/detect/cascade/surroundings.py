"""The features by which a pier, a ghost or a bright roof is told from a target: size, contrast and surroundings.

They are logarithms of ratios within one patch, so neither the image's gain nor the target's heading matters.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from sartorch.detect.boxes.geometry import centres, sides
from sartorch.detect.boxes.instances import Instances

_PATCH_SIDES = (256, 512, 1024)  # pixels; the least is what a search reads around an area of interest


def chip_side_for(boxes: Tensor) -> int:
    """Return the ``side`` with which ``patches_of`` cuts patches of at least eight times the usual box."""
    usual = float(sides(boxes).amax(1).median()) if len(boxes) else 0.0
    patch = next((side for side in _PATCH_SIDES if side >= 8 * usual), _PATCH_SIDES[-1])
    return math.ceil(4 * patch / 7)


def surroundings(patches: Tensor, boxes: Tensor, cells: int = 64) -> Tensor:
    """Describe each box and what lies around it in its patch ``[K, P, P]``, as ``[K, 13]``.

    The patch is averaged in 64 × 64 cells, which takes out most speckle. Around the box lie three rings, out to 4, 12
    and 32 cells. Their quantiles are measured from the darkest tenth of the patch, which is water if any is near.
    """
    cell = patches.shape[1] // cells
    counts = avg_pool2d((~patches.isnan()).float()[:, None], cell).flatten(1)
    means = avg_pool2d(patches.nan_to_num(0.0)[:, None], cell).flatten(1) / counts.clamp_min(1e-6)
    has_data = means > 0
    levels = means.clamp_min(1e-30).log()
    gaps = _cells_from_box(boxes, cell, cells)

    inside = has_data & (gaps < 0.5)
    peak = levels.masked_fill(~inside, -100.0).amax(1, keepdim=True)
    mean = (levels * inside).sum(1, keepdim=True) / inside.sum(1, keepdim=True).clamp_min(1)
    ordered, order = levels.sort(1)
    ordered_gaps = gaps.masked_fill(~has_data, 0.0).gather(1, order)
    around = ordered_gaps > 1.5  # the nearest cells hold the target's own glow
    wide = _quantiles(ordered, around, [0.1, 0.5, 0.9, 0.99], mean)
    dark = wide[:, :1]
    middle = _quantiles(ordered, around & (ordered_gaps < 12.5), [0.1, 0.5, 0.9], dark)
    near = _quantiles(ordered, around & (ordered_gaps < 4.5), [0.1, 0.5, 0.9, 0.99], dark)

    contrast = torch.cat([peak, mean], 1) - near[:, 1:2]
    rival = near[:, 3:] - peak  # a sidelobe, or a part of a pier, has something as bright beside it
    is_close = gaps < 12.5
    without_data = (is_close & ~has_data).sum(1, keepdim=True) / is_close.sum(1, keepdim=True)
    rings = torch.cat([near[:, :3], middle, wide[:, 1:]], 1) - dark
    return torch.cat([contrast, rival, rings, without_data], 1).clamp(-10.0, 10.0)


def with_sizes(described: Tensor, found: Instances) -> Tensor:
    """Append the logarithms of the length and the width to the result of ``surroundings``."""
    return torch.cat([described, found.oriented[:, :2].clamp_min(1.0).log()], 1)


def _cells_from_box(boxes: Tensor, cell: int, cells: int) -> Tensor:
    """Return ``[K, cells²]``: how many cells the middle of each lies outside the box, along the farther axis."""
    places = (torch.arange(cells, device=boxes.device) + 0.5 - cells // 2) * cell
    middles = centres(boxes) - centres(boxes).floor()
    gaps = ((places - middles[:, :, None]).abs() - sides(boxes)[:, :, None] / 2) / cell
    return torch.maximum(gaps[:, 1, :, None], gaps[:, 0, None, :]).flatten(1)


def _quantiles(ordered: Tensor, members: Tensor, shares: list[float], otherwise: Tensor) -> Tensor:
    """Return quantiles of the ``members`` among each row's rising values, or ``otherwise`` if it has none."""
    ranks = members.float().cumsum(1)
    counts = ranks[:, -1:]
    places = torch.cat([(ranks < share * counts).sum(1, keepdim=True) for share in shares], 1)
    return torch.where(counts > 0, ordered.gather(1, places), otherwise)
