"""The loss of a batch of crops. Its weights and limits were chosen on training scenes.

Each target is learnt by the cells near its centre. They learn its box, oriented box and class. The one that does so
best learns a score as high as its box is good, and the others less, so that the best boxes come first: the task-aligned
learning of Feng et al. (2021).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from sartorch.detect import clusters
from sartorch.detect.boxes.geometry import areas, centres, sides
from sartorch.detect.boxes.instances import Instances, concatenate
from sartorch.detect.boxes.iou import iou
from sartorch.detect.dense.cells import STRIDE, boxes_of, cell_centres, cells_of, encode_oriented
from sartorch.detect.dense.crops import CROP, LONGEST

SURELY_SEEN = 1.2 * LONGEST  #: pixels of the longest side that a target is learnt at
_SURELY_UNSEEN = 1.6 * LONGEST  # a longer one counts as clutter at this scale; in between, it is not scored
_SHORTEST = 5  # pixels; a target that zooming has made shorter is not scored
_LEAST_SHOWN = 0.6  # of a box's area; one that the crop cuts further is not scored
_LEARNING_NEARNESS = 0.1  # cells that are nearer than this learn the target
_UNSCORED_NEARNESS = 0.02  # and nearer than this to an unscored target, nothing
_CELLS_A_TARGET = 3  # a target's scores count as much as so many cells of clutter, however large it is


class _Positives(NamedTuple):
    """``P`` cells that learn a target."""

    targets: Tensor
    crops: Tensor
    rows: Tensor
    columns: Tensor
    nearness: Tensor  #: 1 at the cell that is nearest to the target's centre
    spread: Tensor  #: the sum of that over the target's cells


class Assignment(NamedTuple):
    """What a batch's cells are to learn. It does not depend on the network, and is worked out with the crops."""

    positives: _Positives
    boxes: Tensor  #: ``[K, 4]``: all the crops' targets, cut to them
    codes: Tensor  #: their oriented boxes, encoded
    classes: Tensor
    ignored: Tensor  #: ``[N, H, W]``: the cells whose scores are not judged

    def to(self, device: torch.device) -> "Assignment":
        """Without a wait, if it is in pinned memory."""
        others = self.boxes, self.codes, self.classes, self.ignored
        positives = _Positives(*(part.to(device, non_blocking=True) for part in self.positives))
        return Assignment(positives, *(part.to(device, non_blocking=True) for part in others))


def assign(targets: list[Instances]) -> Assignment:
    """From each crop's targets."""
    crop_of = torch.cat([torch.full_like(each.classes, index) for index, each in enumerate(targets)])
    every = concatenate(targets)
    whole_boxes = every.boxes
    boxes = whole_boxes.clamp(0, CROP)
    shown = areas(boxes) / areas(whole_boxes)
    longest = sides(whole_boxes).amax(1)
    scored = (shown > _LEAST_SHOWN) & (longest < SURELY_SEEN) & (longest > _SHORTEST)
    unscored = (shown > 0) & (longest < _SURELY_UNSEEN) & ~scored
    ignored = _nearest(_nearness(boxes[unscored]), crop_of[unscored], len(targets)) > _UNSCORED_NEARNESS
    positives = _positives(boxes, crop_of, scored, len(targets))
    return Assignment(positives, boxes, encode_oriented(every), every.classes, ignored)


def dense_loss(maps: Tensor, assignment: Assignment) -> Tensor:
    """The sum over the crops, of which ``maps`` ``[N, channels, H, W]`` are the network's outputs."""
    positives, boxes, codes, classes, ignored = assignment
    values = maps.permute(0, 2, 3, 1)
    cells = cells_of(values[positives.crops, positives.rows, positives.columns])
    wanted_boxes = boxes.to(maps)[positives.targets]
    found_boxes = boxes_of(cells, cell_centres(positives.rows, positives.columns))
    ious = iou(found_boxes, wanted_boxes)
    costs = 5.0 * (1 - ious + _centre_gap(found_boxes, wanted_boxes))  # the DIoU loss

    codes = codes.to(maps)[positives.targets]
    is_oriented = codes.isfinite().all(1)
    costs = costs + 0.6 * is_oriented * (cells.shapes - codes.nan_to_num(0, 0, 0)).abs().sum(1)
    costs = costs + 2.0 * cross_entropy(cells.class_logits, classes[positives.targets], reduction="none")

    alignment = (positives.nearness * cells.logits.sigmoid()).sqrt() * ious**4 + 1e-12
    shares, wanted_scores = _aligned(alignment.detach(), ious.detach(), positives, len(boxes))
    return (shares * costs).sum() + _score_loss(values[..., 0], positives, wanted_scores, ignored)


def _aligned(alignment: Tensor, ious: Tensor, positives: _Positives, count: int) -> tuple[Tensor, Tensor]:
    """Each cell's share in its target's costs, half by alignment and half by nearness, and the score to learn."""
    target = positives.targets
    by_alignment = alignment / clusters.total(alignment, target, count)[target]
    shares = (by_alignment + positives.nearness / positives.spread) / 2
    best_ious = clusters.highest(ious, target, count)[target]
    return shares, best_ious * alignment / clusters.highest(alignment, target, count)[target]


def _nearness(boxes: Tensor) -> Tensor:
    """``[K, H, W]``: how near each cell is to each box's centre, as a Gaussian that grows with the box."""
    places = (torch.arange(CROP // STRIDE, device=boxes.device) + 0.5) * STRIDE
    sigmas = (0.12 * sides(boxes)).clamp(2, 8)  # pixels
    along_axes = torch.exp(-0.5 * ((places - centres(boxes)[..., None]) / sigmas[..., None]).square())
    along_x, along_y = (along_axes / along_axes.amax(2, keepdim=True)).unbind(1)
    return along_y[:, :, None] * along_x[:, None, :]


def _nearest(nearness: Tensor, crop_of: Tensor, crops: int) -> Tensor:
    """``[crops, H, W]``: each cell's greatest nearness to a box of its crop."""
    greatest = nearness.new_zeros(crops, *nearness.shape[1:])
    return greatest.scatter_reduce_(0, crop_of[:, None, None].expand_as(nearness), nearness, "amax")


def _positives(boxes: Tensor, crop_of: Tensor, scored: Tensor, crops: int) -> _Positives:
    """The cells near each scored box that are no nearer to another."""
    chosen = clusters.positions(scored)
    crop_of = crop_of[chosen]
    nearness = _nearness(boxes[chosen])
    learns = (nearness > _LEARNING_NEARNESS) & (nearness >= _nearest(nearness, crop_of, crops)[crop_of])
    spreads = (nearness * learns).sum((1, 2))
    which, rows, columns = learns.nonzero().unbind(1)
    return _Positives(chosen[which], crop_of[which], rows, columns, nearness[learns], spreads[which])


def _centre_gap(first: Tensor, second: Tensor) -> Tensor:
    """The squared distance of two boxes' centres, over the squared diagonal around both, as in distance IoU."""
    around = torch.maximum(first[:, 2:], second[:, 2:]) - torch.minimum(first[:, :2], second[:, :2])
    return (centres(first) - centres(second)).square().sum(1) / around.square().sum(1)


def _score_loss(logits: Tensor, positives: _Positives, wanted_scores: Tensor, ignored: Tensor) -> Tensor:
    """Cross-entropy times the error, a focal loss for wanted scores between 0 and 1."""
    places = (positives.crops, positives.rows, positives.columns)
    wanted = torch.zeros_like(logits)
    wanted[places] = wanted_scores.to(logits)
    weights = (~ignored).to(logits)
    weights[places] = (_CELLS_A_TARGET / positives.spread).clamp_max(1.5).to(logits)
    errors = (logits.sigmoid() - wanted).abs()
    return (weights * errors * binary_cross_entropy_with_logits(logits, wanted, reduction="none")).sum()
