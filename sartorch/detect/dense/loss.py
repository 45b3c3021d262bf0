"""The loss of a batch of crops. Its weights and limits were chosen on training scenes.

Each target is learnt by the cells near its centre. They learn its box, outline and class. The one that does so best
learns a score as high as its box is good, and the others less, so that the best boxes come first: the task-aligned
learning of Feng et al. (2021).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from sartorch.detect import clusters
from sartorch.detect.boxes.iou import areas, overlaps
from sartorch.detect.boxes.oriented import join_outlines
from sartorch.detect.dense.cells import STRIDE, boxes_of, cell_centres, cells_of, shape_codes
from sartorch.detect.dense.crops import CROP, LONGEST
from sartorch.detect.dense.scenes import Targets

SURELY_SEEN = 1.2 * LONGEST  #: pixels of the longest side that a target is learnt at
_SURELY_UNSEEN = 1.6 * LONGEST  # a longer one counts as clutter at this scale; in between, it is not scored
_SHORTEST = 5  # pixels; a target that zooming has made shorter is not scored
_LEAST_SHOWN = 0.6  # of a box's area; one that the crop cuts further is not scored
# A target's nearness is a Gaussian whose sigma is this share of each side, held within this range of pixels.
_SIGMA_SHARE = 0.12
_SIGMA_RANGE = (2, 8)
_LEARNING_NEARNESS = 0.1  # cells that are nearer than this learn the target
_UNSCORED_NEARNESS = 0.02  # and nearer than this to an unscored target, nothing
_OVERLAP_POWER = 4  # in a cell's merit
_LEAST_MERIT = 1e-12  # a guard against division by zero
_CELLS_A_TARGET = 3  # a target's scores count as much as so many cells of clutter, however large it is
_MOST_CELL_WEIGHT = 1.5
_BOX_WEIGHT = 5.0
_SHAPE_WEIGHT = 0.6
_CLASS_WEIGHT = 2.0


class _Learners(NamedTuple):
    """``P`` cells that learn a target."""

    targets: Tensor
    crops: Tensor
    rows: Tensor
    columns: Tensor
    nearness: Tensor  #: 1 at the cell that is nearest to the target's centre
    spread: Tensor  #: the sum of that over the target's cells


def dense_loss(maps: Tensor, targets: list[Targets]) -> Tensor:
    """The sum over the crops, of which ``maps`` ``[N, channels, H, W]`` are the network's outputs."""
    device = maps.device
    crop_of = torch.cat([torch.full_like(each.classes, index) for index, each in enumerate(targets)])
    whole_boxes = torch.cat([each.boxes for each in targets])
    boxes = whole_boxes.clamp(0, CROP)
    shown = areas(boxes) / areas(whole_boxes)
    longest = clusters.sides(whole_boxes).amax(1)
    scored = (shown > _LEAST_SHOWN) & (longest < SURELY_SEEN) & (longest > _SHORTEST)
    unscored = (shown > 0) & (longest < _SURELY_UNSEEN) & ~scored
    ignored = _nearest(_nearness(boxes[unscored]), crop_of[unscored], len(maps)) > _UNSCORED_NEARNESS
    learners = _Learners(*(part.to(device) for part in _learners(boxes, crop_of, scored, len(maps))))

    values = maps.permute(0, 2, 3, 1)
    cells = cells_of(values[learners.crops, learners.rows, learners.columns])
    wanted_boxes = boxes.to(maps)[learners.targets]
    found_boxes = boxes_of(cells, cell_centres(learners.rows, learners.columns))
    overlap = overlaps(found_boxes, wanted_boxes)
    costs = _BOX_WEIGHT * (1 - overlap + _centre_gap(found_boxes, wanted_boxes))

    codes = shape_codes(join_outlines([each.outlines for each in targets]), whole_boxes).to(maps)[learners.targets]
    has_outline = codes.isfinite().all(1)
    costs = costs + _SHAPE_WEIGHT * has_outline * (cells.shapes - codes.nan_to_num(0, 0, 0)).abs().sum(1)
    classes = torch.cat([each.classes for each in targets]).to(device)[learners.targets]
    costs = costs + _CLASS_WEIGHT * cross_entropy(cells.class_logits, classes, reduction="none")

    merit = (learners.nearness * cells.logits.sigmoid()).sqrt() * overlap**_OVERLAP_POWER + _LEAST_MERIT
    shares, wanted_scores = _aligned(merit.detach(), overlap.detach(), learners, len(boxes))
    return (shares * costs).sum() + _score_loss(cells_of(values).logits, learners, wanted_scores, ignored.to(device))


def _aligned(merit: Tensor, overlap: Tensor, learners: _Learners, count: int) -> tuple[Tensor, Tensor]:
    """Each cell's share in its target's costs, half by merit and half by nearness, and the score to learn."""
    target = learners.targets
    by_merit = merit / clusters.total(merit, target, count)[target]
    shares = (by_merit + learners.nearness / learners.spread) / 2
    best_overlap = clusters.highest(overlap, target, count)[target]
    return shares, best_overlap * merit / clusters.highest(merit, target, count)[target]


def _nearness(boxes: Tensor) -> Tensor:
    """``[K, H, W]``: how near each cell is to each box's centre."""
    places = (torch.arange(CROP // STRIDE, device=boxes.device) + 0.5) * STRIDE
    sigmas = (_SIGMA_SHARE * clusters.sides(boxes)).clamp(*_SIGMA_RANGE)
    along_axes = torch.exp(-0.5 * ((places - clusters.centres(boxes)[..., None]) / sigmas[..., None]).square())
    along_x, along_y = (along_axes / along_axes.amax(2, keepdim=True)).unbind(1)
    return along_y[:, :, None] * along_x[:, None, :]


def _nearest(nearness: Tensor, crop_of: Tensor, crops: int) -> Tensor:
    """``[crops, H, W]``: each cell's greatest nearness to a box of its crop."""
    greatest = nearness.new_zeros(crops, *nearness.shape[1:])
    return greatest.scatter_reduce_(0, crop_of[:, None, None].expand_as(nearness), nearness, "amax")


def _learners(boxes: Tensor, crop_of: Tensor, scored: Tensor, crops: int) -> _Learners:
    """The cells near each scored box that are no nearer to another."""
    chosen = clusters.positions(scored)
    crop_of = crop_of[chosen]
    nearness = _nearness(boxes[chosen])
    learns = (nearness > _LEARNING_NEARNESS) & (nearness >= _nearest(nearness, crop_of, crops)[crop_of])
    spreads = (nearness * learns).sum((1, 2))
    which, rows, columns = learns.nonzero().unbind(1)
    return _Learners(chosen[which], crop_of[which], rows, columns, nearness[learns], spreads[which])


def _centre_gap(first: Tensor, second: Tensor) -> Tensor:
    """The squared distance of two boxes' centres, over the squared diagonal around both, as in distance IoU."""
    around = torch.maximum(first[:, 2:], second[:, 2:]) - torch.minimum(first[:, :2], second[:, :2])
    return (clusters.centres(first) - clusters.centres(second)).square().sum(1) / around.square().sum(1)


def _score_loss(logits: Tensor, learners: _Learners, wanted_scores: Tensor, ignored: Tensor) -> Tensor:
    """Cross-entropy times the error, a focal loss for wanted scores between 0 and 1."""
    places = (learners.crops, learners.rows, learners.columns)
    wanted = torch.zeros_like(logits)
    wanted[places] = wanted_scores.to(logits)
    weights = (~ignored).to(logits)
    weights[places] = (_CELLS_A_TARGET / learners.spread).clamp_max(_MOST_CELL_WEIGHT).to(logits)
    errors = (logits.sigmoid() - wanted).abs()
    return (weights * errors * binary_cross_entropy_with_logits(logits, wanted, reduction="none")).sum()
