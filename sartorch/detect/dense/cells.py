"""What the network's maps mean. Each cell, of 4 × 4 pixels, describes the target that it lies in."""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect.boxes.geometry import sides
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.boxes.iou import iou
from sartorch.nn.augmentation import flipped

STRIDE = 4  #: pixels a cell


class Cells(NamedTuple):
    """The network's outputs at some cells ``[...]``."""

    logits: Tensor  #: of the score
    shifts: Tensor  #: ``[..., 2]``: from the cell to the box's centre, in units that grow with the box
    log_sides: Tensor  #: ``[..., 2]``: of the box's width and height, over 18 pixels
    shapes: Tensor  #: ``[..., 4]``: the oriented box, as ``encode_oriented`` has it
    class_logits: Tensor  #: ``[..., classes]``


def cells_of(values: Tensor) -> Cells:
    """Name the channels of ``values`` ``[..., channels]``."""
    # The gradient of a split takes one operation, where that of slices takes two for each.
    logits, shifts, log_sides, shapes, class_logits = values.split([1, 2, 2, 4, values.shape[-1] - 9], -1)
    return Cells(logits.squeeze(-1), shifts, log_sides, shapes, class_logits)


def flipped_back(maps: Tensor, flip: int) -> Tensor:
    """The maps ``[N, channels, H, W]`` of an image under ``flip``, from 0 to 3, as those of the image itself."""
    along_x = -1.0 if flip & 1 else 1.0
    along_y = -1.0 if flip & 2 else 1.0
    parts = [maps[:, :1], along_x * maps[:, 1:2], along_y * maps[:, 2:3], maps[:, 3:6]]
    return flipped(torch.cat(parts + [along_x * along_y * maps[:, 6:7], maps[:, 7:]], 1), flip)


def cell_centres(rows: Tensor, columns: Tensor, stride: int = STRIDE) -> Tensor:
    """``[..., 2]``: x and y in pixels."""
    return (torch.stack([columns, rows], -1) + 0.5) * stride


def boxes_of(cells: Cells, places: Tensor) -> Tensor:
    """The boxes ``[..., 4]`` that cells with the centres ``places`` describe."""
    extents = 18.0 * cells.log_sides.clamp(-3, 2.5).exp()  # from 1 to 220 pixels
    middles = places + (cells.shifts * extents.detach().sqrt()).clamp(-16, 16)  # which bounds how far a tile must reach
    return torch.cat([middles - extents / 2, middles + extents / 2], -1)


def encode_oriented(found: Instances) -> Tensor:
    """``[K, 4]``: the cosine and sine of twice the angle, and the logarithms of length over diagonal and of aspect.

    An angle doubled is the same from either end. Its vector shrinks as the box nears a square, which has none.
    """
    lengths, widths, angles = found.oriented.unbind(1)
    aspects = widths / lengths
    axis = [(1 - aspects) * (2 * angles).cos(), (1 - aspects) * (2 * angles).sin()]
    return torch.stack([*axis, (lengths / sides(found.boxes).norm(dim=1)).log(), aspects.log()], 1)


def decode_oriented(codes: Tensor, boxes: Tensor) -> Tensor:
    """The inverse of ``encode_oriented``. The angle is NaN where its vector is short: a square's, or a mere guess."""
    cos, sin, log_lengths, log_aspects = codes.unbind(1)
    lengths = log_lengths.exp() * sides(boxes).square().sum(1).sqrt()
    angles = (torch.atan2(sin, cos) / 2).masked_fill(torch.hypot(sin, cos) < 0.2, torch.nan)
    return torch.stack([lengths, lengths * log_aspects.clamp_max(0).exp(), angles], 1)


def decode(maps: Tensor, score_threshold: float, iou_threshold: float) -> Instances:
    """The peaks of ``maps`` ``[channels, H, W]``, with box voting by the cells around each that agree with it."""
    _, height, width = maps.shape
    cells = torch.arange(height * width, device=maps.device).view(height, width)
    return decode_cells(maps.permute(1, 2, 0).flatten(0, 1), cells, score_threshold, iou_threshold)


def decode_cells(values: Tensor, cells: Tensor, score_threshold: float, iou_threshold: float) -> Instances:
    """The same of maps that are given as ``values`` ``[V, channels]``, and each cell's place ``[H, W]`` among those."""
    scores = cells_of(values).logits.contiguous().sigmoid().take(cells)
    rows, columns = (scores >= score_threshold).nonzero().unbind(1)
    is_peak = scores[rows, columns] >= _around(scores, rows, columns, 1)[2].amax(1)
    return described_peaks(values, cells, scores, rows[is_peak], columns[is_peak], iou_threshold)


def described_peaks(
    values: Tensor, cells: Tensor, scores: Tensor, rows: Tensor, columns: Tensor, iou_threshold: float
) -> Instances:
    """What the cells around each of these peaks of ``scores`` ``[H, W]`` say of its target."""
    near_rows, near_columns, near_scores = _around(scores, rows, columns, 2)
    near = cells_of(values[cells[near_rows, near_columns]])
    near_boxes = boxes_of(near, cell_centres(near_rows, near_columns))
    own_boxes = near_boxes[:, near_boxes.shape[1] // 2]
    votes = near_scores.square() * (iou(near_boxes, own_boxes[:, None]) > iou_threshold)
    votes = (votes / votes.sum(1, keepdim=True))[:, :, None]
    boxes = (votes * near_boxes).sum(1)
    classes = (votes * near.class_logits).sum(1).argmax(1)
    return Instances(boxes, scores[rows, columns], classes, decode_oriented((votes * near.shapes).sum(1), boxes))


def _around(scores: Tensor, rows: Tensor, columns: Tensor, reach: int) -> tuple[Tensor, Tensor, Tensor]:
    """``[K, cells]``: the rows, columns and scores of the square around each cell. Beyond the map, scores are 0."""
    steps = torch.arange(-reach, reach + 1, device=rows.device)
    wanted_rows = rows[:, None] + steps[:, None].expand(-1, len(steps)).flatten()
    wanted_columns = columns[:, None] + steps.repeat(len(steps))
    near_rows = wanted_rows.clamp(0, scores.shape[0] - 1)
    near_columns = wanted_columns.clamp(0, scores.shape[1] - 1)
    on_map = (near_rows == wanted_rows) & (near_columns == wanted_columns)
    return near_rows, near_columns, scores[near_rows, near_columns] * on_map
