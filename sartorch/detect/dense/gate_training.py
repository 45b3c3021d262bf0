"""Teaching a gate to pass the targets that its detector finds, and little else. The limits are empirical."""

import logging
import math
import random
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from sartorch.core.origin import bytes_of
from sartorch.core.runtime.progress import track
from sartorch.detect.boxes.geometry import centres, sides
from sartorch.detect.boxes.instances import concatenate
from sartorch.detect.dense.contrast import BLOCK
from sartorch.detect.dense.crops import Tone, draw_tone, toned_window
from sartorch.detect.dense.gate import CELL, Gate, gate_input
from sartorch.detect.dense.mining import Proposals
from sartorch.detect.dense.scenes import StoredScene
from sartorch.detect.dense.store import StoredImage
from sartorch.detect.metrics.matching import match
from sartorch.nn import Trainer
from sartorch.nn.loading import CropsAhead
from sartorch.nn.objective import Share

log = logging.getLogger(__name__)

_CROP = 48  # cells a side
_CROPS = 8  # in a step
_LOST = 0.02  # the share of the found training targets that may be ruled out, less a margin
_SURELY_EMPTY = -6.0  # a logit; a lower threshold saves next to no held-out target, and can pass a whole new scene


class GateExample(NamedTuple):
    """A training scene at one scale. The boxes are in the pixels of that scale."""

    statistics: StoredImage
    found: Tensor  #: the detector's boxes on targets
    targets: Tensor  #: which one each is on, counted through all the scenes
    truth: Tensor  #: all the labelled boxes


def gate_examples(
    scenes: list[StoredScene], scales: list[int], proposals: Proposals, least: float
) -> list[GateExample]:
    """What the detector finds with a score of ``least``, in as many of the scenes as have 30,000 targets."""
    examples = []
    count = 0
    for scene in track(scenes, "Searching for the gate"):
        truth = scene.targets.boxes
        for scale in scales:
            boxes = concatenate(list(proposals(scene, scale))).at_least(least).ranked().boxes
            matches = match(boxes, truth)
            hit = matches >= 0
            pixel = 2**scale
            examples.append(
                GateExample(scene.statistics[scale], boxes[hit] / pixel, count + matches[hit], truth / pixel)
            )
        count += len(truth)
        if count >= 30_000:
            break
    return examples


def fit_gate(gate: Gate, examples: list[GateExample], trainer: Trainer, seed: int) -> None:
    """Train it from the weights that it has, and set its threshold. One that would save no time is left open."""
    gate.threshold = gate.threshold.new_empty(0)
    if not any(len(each.found) for each in examples):
        return
    trainer.minimise(gate.network, _GateObjective(examples, gate.threshold.device), seed)
    on_targets, clutter = map(torch.cat, zip(*(_logits(gate, each) for each in examples), strict=True))
    _, target = torch.cat([each.targets for each in examples]).unique(return_inverse=True)
    best = on_targets.scatter_reduce(0, target, on_targets, "amax", include_self=False)[: int(target.max()) + 1]
    threshold = gate_threshold(best, clutter)
    passed = int((clutter >= threshold).sum()) / max(1, len(clutter))
    if passed < 0.1:  # each is seen with the eight around it
        gate.threshold = threshold.to(gate.threshold)
        lost = int((best < threshold).sum())
        log.info("The gate loses %d of %d targets, and passes %.1f%% of the clutter.", lost, len(best), 100 * passed)
    else:
        log.info("A gate would pass %.0f%% of the clutter, so this model looks at every pixel.", 100 * passed)


def gate_threshold(targets: Tensor, clutter: Tensor) -> Tensor:
    """From the logits of the gate's own training targets, and of its blocks of clutter.

    It learns few targets by heart, and their logits then say little of how low a new one's may be. So the fewer the
    targets, the more of the clutter has to pass, short of the blocks that are surely empty.
    """
    under_targets = targets.quantile(_LOST, interpolation="lower") - 20 / math.sqrt(len(targets))
    if len(clutter) == 0:
        return under_targets
    least_share = min(0.05, 10 / len(targets))
    within_clutter = clutter.topk(math.ceil(least_share * len(clutter))).values[-1]
    return torch.minimum(under_targets, within_clutter.clamp_min(_SURELY_EMPTY))


def _logits(gate: Gate, example: GateExample) -> tuple[Tensor, Tensor]:
    """Those of the blocks with a found target, and those of the blocks that are clear of all targets."""
    logits = gate.logits(example.statistics.read(slice(None), slice(None)).unflatten(0, [3, 2]))[0].cpu()
    height, width = logits.shape
    is_clear = torch.ones_like(logits, dtype=torch.bool)
    for left, top, right, bottom in (example.truth / BLOCK).long().clamp_min(0).tolist():
        is_clear[top : bottom + 1, left : right + 1] = False
    columns, rows = (centres(example.found) / BLOCK).long().unbind(1)
    return logits[rows.clamp_max(height - 1), columns.clamp_max(width - 1)], logits[is_clear]


class _Plan(NamedTuple):
    """All that was drawn for one crop."""

    example: GateExample
    corner: tuple[int, int]  #: the column and row of its top left cell
    tone: Tone
    turns: int  #: by a right angle
    flipped: bool


class _GateObjective(CropsAhead[list[Tensor]]):
    """Half the crops lie around a target, and the others anywhere."""

    def __init__(self, examples: list[GateExample], device: torch.device) -> None:
        super().__init__(20, 0, device, torch.float32)
        self.examples = examples
        self.targets = [(each, centre) for each in examples for centre in centres(each.found).tolist()]
        self.areas = list(accumulate(math.prod(each.statistics.shape) for each in examples))

    def cut(self, draws: random.Random, share: Share) -> list[Tensor]:
        plans = [self._draw(draws) for _ in range(max(_CROPS, share.processes))]
        crops = [_read(plan) for plan in plans[share.rank :: share.processes]]
        return [torch.stack(parts) for parts in zip(*crops, strict=True)]

    def loss(self, network: nn.Module, batch: list[Tensor], share: Share) -> Tensor:
        statistics, wanted = (part.to(self.device, non_blocking=True) for part in batch)
        is_centre, is_large, is_near = wanted.unbind(1)
        holds_target, seems_large = network(gate_input(statistics)).float().unbind(1)
        weights = torch.where(is_centre > 0, 5, 1 - is_near)  # a miss costs more than a needless look
        loss = binary_cross_entropy_with_logits(holds_target, is_centre, weights, reduction="sum")
        loss = loss + binary_cross_entropy_with_logits(seems_large, is_large, is_centre, reduction="sum")
        return loss * share.processes / max(_CROPS, share.processes)

    def _draw(self, rng: random.Random) -> _Plan:
        if rng.random() < 0.5:
            example, (x, y) = rng.choice(self.targets)
            middle = [int(place / CELL + rng.uniform(-0.4, 0.4) * _CROP) for place in (x, y)]
        else:
            [example] = rng.choices(self.examples, cum_weights=self.areas)
            middle = [rng.randrange(side) for side in example.statistics.shape[::-1]]
        height, width = example.statistics.shape
        corner = _mostly_within(middle[0], width, rng), _mostly_within(middle[1], height, rng)
        return _Plan(example, corner, draw_tone(rng), rng.randrange(4), rng.random() < 0.5)

    def fingerprint(self) -> Iterator[bytes | memoryview]:
        """What is found follows from the pixels, the labels and the detector's training."""
        for example in self.examples:
            yield repr(example.statistics.checksum).encode()
            yield bytes_of(example.truth)


def _mostly_within(middle: int, length: int, rng: random.Random) -> int:
    """A crop's first cell. It may be up to a block off, so that the blocks' edges fall anywhere."""
    return max(0, min(middle - _CROP // 2, length - _CROP)) - rng.randrange(BLOCK // CELL)


def _read(plan: _Plan) -> tuple[Tensor, Tensor]:
    """The statistics ``[3, 2, H, W]``, and what is wanted of the blocks."""
    example = plan.example
    statistics = toned_window(example.statistics, *plan.corner, _CROP, _CROP, plan.tone)
    shift = CELL * example.found.new_tensor(plan.corner * 2)
    parts = [statistics, _wanted(example.found - shift, example.truth - shift)]
    statistics, wanted = ((part.flip(-1) if plan.flipped else part).rot90(plan.turns, [-2, -1]) for part in parts)
    return statistics, wanted


def _wanted(found: Tensor, truth: Tensor) -> Tensor:
    """``[3, H, W]``: whether a found target is centred in each block, or a large one, and whether any is near."""
    is_centre = _gaps(found) < 0
    is_large = is_centre & (sides(found).amax(1) > 1.5 * BLOCK)[:, None, None]
    is_near = _gaps(truth) < (4 + sides(truth).amax(1) / 8)[:, None, None]
    return torch.stack([is_centre.any(0), is_large.any(0), is_near.any(0)]).float()


def _gaps(boxes: Tensor) -> Tensor:
    """``[K, H, W]``: how many pixels each box's centre lies outside each block of a crop."""
    places = (torch.arange(_CROP * CELL // BLOCK, device=boxes.device) + 0.5) * BLOCK
    along_x, along_y = ((places - centres(boxes)[..., None]).abs() - BLOCK / 2).unbind(1)
    return torch.maximum(along_y[:, :, None], along_x[:, None, :])
