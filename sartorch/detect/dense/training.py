"""Training the network: the loss of a batch of crops, its objective, and weight averaging after fine-tuning.

Each target is learnt by the cells near its centre. They learn its box, oriented box and class. The one that does so
best learns a score as high as its box is good, and the others less, so that the best boxes come first: the task-aligned
learning of Feng et al. (2021). The weights and limits were chosen on training scenes.
"""

import logging
import math
import random
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from sartorch.core.origin import bytes_of
from sartorch.detect import clusters
from sartorch.detect.boxes.geometry import areas, centres, iou, sides
from sartorch.detect.boxes.instances import Instances, concatenate
from sartorch.detect.dense.crops import (
    CROP,
    LONGEST,
    CropPlan,
    CropSampler,
    CrowdPlan,
    CrowdSampler,
    read_crop,
    with_crowd,
)
from sartorch.detect.dense.encoding import STRIDE, boxes_of, cell_centres, cells_of, encode_oriented
from sartorch.detect.dense.scenes import StoredScene
from sartorch.nn.objective import CropsAhead, Share

log = logging.getLogger(__name__)

SURELY_SEEN = 1.2 * LONGEST  #: pixels of the longest side that a target is learnt at
_SURELY_UNSEEN = 1.6 * LONGEST  # a longer one counts as clutter at this scale; in between, it is not scored
_SHORTEST = 5  # pixels; a target that zooming has made shorter is not scored
_LEAST_SHOWN = 0.6  # of a box's area; one that the crop cuts further is not scored
_LEARNING_NEARNESS = 0.1  # cells that are nearer than this learn the target
_UNSCORED_NEARNESS = 0.02  # and nearer than this to an unscored target, nothing
_CELLS_A_TARGET = 3  # a target's scores count as much as so many cells of clutter, however large it is


class Assignment(NamedTuple):
    """What a batch's cells are to learn. It does not depend on the network, and is worked out with the crops.

    ``K`` targets lie in ``N`` crops, and ``P`` positive cells learn them.
    """

    boxes: Tensor  #: ``[K, 4]``: cut to their crops
    codes: Tensor  #: ``[K, 4]``: the oriented boxes, encoded
    classes: Tensor  #: ``[K]``
    ignored: Tensor  #: ``[N, H, W]``: the cells whose scores are not judged
    places: Tensor  #: ``[3, P]``: each positive cell's crop, row and column
    targets: Tensor  #: ``[P]``: the target that it learns
    nearness: Tensor  #: ``[P]``: 1 at the cell that is nearest to the target's centre
    spread: Tensor  #: ``[P]``: the sum of that over the target's cells


def assign(targets: list[Instances]) -> Assignment:
    """Assign each crop's targets to the cells that learn them."""
    crop_of = torch.cat([torch.full_like(each.classes, index) for index, each in enumerate(targets)])
    every = concatenate(targets)
    whole_boxes = every.boxes
    boxes = whole_boxes.clamp(0, CROP)
    shown = areas(boxes) / areas(whole_boxes)
    longest = sides(whole_boxes).amax(1)
    scored = (shown > _LEAST_SHOWN) & (longest < SURELY_SEEN) & (longest > _SHORTEST)
    unscored = (shown > 0) & (longest < _SURELY_UNSEEN) & ~scored
    ignored = _nearest(_nearness(boxes[unscored]), crop_of[unscored], len(targets)) > _UNSCORED_NEARNESS

    # The positive cells are near a scored box, and no nearer to another.
    chosen = clusters.positions(scored)
    crop_of = crop_of[chosen]
    nearness = _nearness(boxes[chosen])
    learns = (nearness > _LEARNING_NEARNESS) & (nearness >= _nearest(nearness, crop_of, len(targets))[crop_of])
    which, rows, columns = learns.nonzero().unbind(1)
    places = torch.stack([crop_of[which], rows, columns])
    spread = (nearness * learns).sum((1, 2))[which]
    return Assignment(
        boxes, encode_oriented(every), every.classes, ignored, places, chosen[which], nearness[learns], spread
    )


def dense_loss(maps: Tensor, assignment: Assignment) -> Tensor:
    """Return the loss, summed over the crops, of the network's outputs ``maps`` ``[N, channels, H, W]``."""
    boxes, codes, classes, _, places, target, nearness, spread = assignment
    crops, rows, columns = places
    values = maps.permute(0, 2, 3, 1)
    cells = cells_of(values[crops, rows, columns])
    wanted_boxes = boxes.to(maps)[target]
    found_boxes = boxes_of(cells, cell_centres(rows, columns))
    ious = iou(found_boxes, wanted_boxes)
    costs = 5.0 * (1 - ious + _centre_gap(found_boxes, wanted_boxes))  # the DIoU loss

    codes = codes.to(maps)[target]
    is_oriented = codes.isfinite().all(1)
    costs = costs + 0.6 * is_oriented * (cells.shapes - codes.nan_to_num(0, 0, 0)).abs().sum(1)
    costs = costs + 2.0 * cross_entropy(cells.class_logits, classes[target], reduction="none")

    with torch.no_grad():  # a cell's share in its target's loss is half by alignment, and half by nearness
        alignment = (nearness * cells.logits.sigmoid()).sqrt() * ious**4 + 1e-12
        shares = (alignment / clusters.total(alignment, target, len(boxes))[target] + nearness / spread) / 2
        best_ious = clusters.highest(ious, target, len(boxes))[target]
        wanted_scores = best_ious * alignment / clusters.highest(alignment, target, len(boxes))[target]
    return (shares * costs).sum() + _score_loss(values[..., 0], assignment, wanted_scores)


def _nearness(boxes: Tensor) -> Tensor:
    """Return how near ``[K, H, W]`` each cell is to each box's centre, as a Gaussian that grows with the box."""
    places = (torch.arange(CROP // STRIDE, device=boxes.device) + 0.5) * STRIDE
    sigmas = (0.12 * sides(boxes)).clamp(2, 8)  # pixels
    along_axes = torch.exp(-0.5 * ((places - centres(boxes)[..., None]) / sigmas[..., None]).square())
    along_x, along_y = (along_axes / along_axes.amax(2, keepdim=True)).unbind(1)
    return along_y[:, :, None] * along_x[:, None, :]


def _nearest(nearness: Tensor, crop_of: Tensor, crops: int) -> Tensor:
    """Return each cell's greatest nearness ``[crops, H, W]`` to a box of its crop."""
    greatest = nearness.new_zeros(crops, *nearness.shape[1:])
    return greatest.scatter_reduce_(0, crop_of[:, None, None].expand_as(nearness), nearness, "amax")


def _centre_gap(first: Tensor, second: Tensor) -> Tensor:
    """Return the squared distance of two boxes' centres over the squared diagonal around both, as in distance IoU."""
    around = torch.maximum(first[:, 2:], second[:, 2:]) - torch.minimum(first[:, :2], second[:, :2])
    return (centres(first) - centres(second)).square().sum(1) / around.square().sum(1)


def _score_loss(logits: Tensor, assignment: Assignment, wanted_scores: Tensor) -> Tensor:
    """Return the cross-entropy times the error, which is a focal loss for wanted scores between 0 and 1."""
    places = tuple(assignment.places)
    wanted = torch.zeros_like(logits)
    wanted[places] = wanted_scores.to(logits)
    weights = (~assignment.ignored).to(logits)
    weights[places] = (_CELLS_A_TARGET / assignment.spread).clamp_max(1.5).to(logits)
    errors = (logits.sigmoid() - wanted).abs()
    return (weights * errors * binary_cross_entropy_with_logits(logits, wanted, reduction="none")).sum()


def epoch_steps(scenes: list[StoredScene], batch_size: int) -> int:
    """Return an epoch's steps: a crop for each target, and 20 at least, as changing epochs takes time."""
    return max(20, math.ceil(sum(len(scene.targets) for scene in scenes) / batch_size))


class CropObjective(CropsAhead[tuple[Tensor, Assignment]]):
    """The detector's training crops and loss. The network runs on ``device``, and for a GPU, workers cut the crops.

    An epoch has a crop for each target. ``mined`` are the same scenes with their hard examples, if those are known.
    ``small_targets`` is the share of the crops that get coarser pixels, and the share that get a crowd.
    """

    def __init__(
        self,
        scenes: list[StoredScene],
        batch_size: int,
        device: torch.device,
        mined: list[StoredScene] | None = None,
        small_targets: float = 0.0,
    ) -> None:
        super().__init__(epoch_steps(scenes, batch_size), 0, device, torch.float32)
        self.sampler = CropSampler(mined or scenes, coarser=small_targets)
        self.crowds = CrowdSampler(mined or scenes) if small_targets > 0 else None
        self.small_targets = small_targets
        self.scenes = scenes
        self.batch_size = batch_size

    def loss(self, network: nn.Module, batch: tuple[Tensor, Assignment], share: Share) -> Tensor:
        images, assignment = batch
        images = images.to(self.device, non_blocking=True, memory_format=torch.channels_last)
        loss = dense_loss(
            network(images), Assignment(*(part.to(self.device, non_blocking=True) for part in assignment))
        )
        return loss * share.processes / max(self.batch_size, share.processes)

    def cut(self, draws: random.Random, share: Share) -> tuple[Tensor, Assignment]:
        plans = [self._draw(draws) for _ in range(max(self.batch_size, share.processes))]
        own = plans[share.rank :: share.processes]
        crops = [with_crowd(read_crop(plan), crowd) if crowd else read_crop(plan) for plan, crowd in own]
        return torch.stack([crop.image for crop in crops]), assign([crop.targets for crop in crops])

    def _draw(self, rng: random.Random) -> tuple[CropPlan, CrowdPlan | None]:
        plan = self.sampler.draw(rng)
        if self.crowds is not None and rng.random() < self.small_targets:
            return plan, self.crowds.draw(plan, rng)
        return plan, None

    def fingerprint(self) -> Iterator[bytes | memoryview]:
        """Yield the checksums and the labels. The hard examples follow from those and the first weights."""
        for scene in self.scenes:
            yield repr([image.checksum for image in scene.images.values()]).encode()
            for values in (scene.targets.boxes, scene.targets.classes, scene.targets.oriented):
                yield bytes_of(values)


def judging_scenes(trained: list[StoredScene]) -> list[StoredScene]:
    """Return stand-ins for held-out scenes: the first that have 500 targets, or none if all have under 20."""
    count = 0
    for position, scene in enumerate(trained):
        count += len(scene.targets)
        if count >= 500:
            return trained[: position + 1]
    return trained if count >= 20 else []


def average_weights(network: nn.Module, start: nn.Module, f1: Callable[[], float]) -> None:
    """Move fine-tuned weights back toward the ``start`` as far as ``f1()`` stays near its best.

    This is WiSE-FT (Wortsman et al., 2022). A few scenes teach a network their own targets, and make it forget other
    kinds. Part of the way back to its start, it has most of both. The shares and the tolerance are empirical.
    """
    tuned = {name: values.clone() for name, values in network.state_dict().items()}
    before = {name: values for name, values in start.state_dict().items() if values.is_floating_point()}

    def keep(share: float) -> None:
        mixed = {name: torch.lerp(values.to(tuned[name]), tuned[name], share) for name, values in before.items()}
        network.load_state_dict(tuned | mixed)

    figures = {}
    for share in (0.4, 0.7, 1.0):
        keep(share)
        figures[share] = f1()
    chosen = min(share for share, figure in figures.items() if figure >= max(figures.values()) - 0.02)
    keep(chosen)
    log.info("The weights lie %.0f%% of the way from the start's to the fine-tuned ones.", 100 * chosen)
