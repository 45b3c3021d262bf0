"""What the network's maps mean. Each cell, of 4 × 4 pixels, describes the target that it lies in."""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect import clusters
from sartorch.detect.boxes.iou import overlaps
from sartorch.detect.boxes.oriented import Outlines

STRIDE = 4  #: pixels a cell


class Cells(NamedTuple):
    """The network's outputs at some cells ``[...]``."""

    logits: Tensor  #: of the score
    shifts: Tensor  #: ``[..., 2]``: from the cell to the box's centre, in units that grow with the box
    log_sides: Tensor  #: ``[..., 2]``: of the box's width and height, over a usual side
    shapes: Tensor  #: ``[..., 4]``: the outline, as ``shape_codes`` has it
    class_logits: Tensor  #: ``[..., classes]``


def cells_of(values: Tensor) -> Cells:
    """Name the channels of ``values`` ``[..., channels]``."""
    return Cells(values[..., 0], values[..., 1:3], values[..., 3:5], values[..., 5:9], values[..., 9:])


def cell_centres(rows: Tensor, columns: Tensor, stride: int = STRIDE) -> Tensor:
    """``[..., 2]``: x and y in pixels."""
    return (torch.stack([columns, rows], -1) + 0.5) * stride


def boxes_of(cells: Cells, places: Tensor) -> Tensor:
    """The boxes ``[..., 4]`` that cells with the centres ``places`` describe."""
    usual_side = 18.0  # pixels
    sides = usual_side * cells.log_sides.clamp(-3, 2.5).exp()  # from 1 to 220 pixels
    most_shift = 16.0  # pixels; it bounds how far a tile must reach
    centres = places + (cells.shifts * sides.detach().sqrt()).clamp(-most_shift, most_shift)
    return torch.cat([centres - sides / 2, centres + sides / 2], -1)


def shape_codes(outlines: Outlines, boxes: Tensor) -> Tensor:
    """``[K, 4]``: the cosine and sine of twice the heading, and the logarithms of length over diagonal and of aspect.

    A heading doubled is the same from either end. Its vector shrinks as the outline nears a square, which has none.
    """
    aspects = outlines.half_widths / outlines.half_lengths
    half_diagonals = clusters.sides(boxes).norm(dim=1) / 2
    doubled = 2 * outlines.headings
    axis = [(1 - aspects) * doubled.cos(), (1 - aspects) * doubled.sin()]
    return torch.stack([*axis, (outlines.half_lengths / half_diagonals).log(), aspects.log()], 1)


def outlines_of(codes: Tensor, boxes: Tensor) -> Outlines:
    """The inverse of ``shape_codes``."""
    cos, sin, log_lengths, log_aspects = codes.unbind(1)
    half_lengths = log_lengths.exp() * clusters.sides(boxes).square().sum(1).sqrt() / 2
    return Outlines(torch.atan2(sin, cos) / 2, half_lengths, half_lengths * log_aspects.clamp_max(0).exp())


class Peaks(NamedTuple):
    """``K`` cells that score higher than their neighbours."""

    boxes: Tensor  #: ``[K, 4]``
    scores: Tensor
    shapes: Tensor  #: ``[K, 4]``
    classes: Tensor


def find_peaks(maps: Tensor, least_score: float) -> Peaks:
    """The peaks of ``maps`` ``[channels, H, W]``. The cells around each that agree with it vote on what it shows."""
    values = maps.permute(1, 2, 0)
    scores = cells_of(values).logits.contiguous().sigmoid()
    rows, columns = (scores >= least_score).nonzero().unbind(1)
    is_peak = scores[rows, columns] >= _around(scores, rows, columns, 1)[2].amax(1)
    rows = rows[is_peak]
    columns = columns[is_peak]

    near_rows, near_columns, near_scores = _around(scores, rows, columns, 2)
    near = cells_of(values[near_rows, near_columns])
    near_boxes = boxes_of(near, cell_centres(near_rows, near_columns))
    own_boxes = near_boxes[:, near_boxes.shape[1] // 2]
    agreeing = 0.5  # overlap; empirical
    votes = near_scores.square() * (overlaps(near_boxes, own_boxes[:, None]) > agreeing)
    votes = (votes / votes.sum(1, keepdim=True))[:, :, None]
    return Peaks(
        boxes=(votes * near_boxes).sum(1),
        scores=scores[rows, columns],
        shapes=(votes * near.shapes).sum(1),
        classes=(votes * near.class_logits).sum(1).argmax(1),
    )


def _around(scores: Tensor, rows: Tensor, columns: Tensor, reach: int) -> tuple[Tensor, Tensor, Tensor]:
    """``[K, cells]``: the rows, columns and scores of the square around each cell. Beyond the map, scores are 0."""
    steps = torch.arange(-reach, reach + 1, device=rows.device)
    wanted_rows = rows[:, None] + steps.repeat_interleave(len(steps))
    wanted_columns = columns[:, None] + steps.repeat(len(steps))
    near_rows = wanted_rows.clamp(0, scores.shape[0] - 1)
    near_columns = wanted_columns.clamp(0, scores.shape[1] - 1)
    on_map = (near_rows == wanted_rows) & (near_columns == wanted_columns)
    return near_rows, near_columns, scores[near_rows, near_columns] * on_map
