"""The gate: a small network that tells, from a few statistics, which blocks of a scene could hold a target.

The detector then sees those blocks in windows. A window is a square of 1, 2 or 4 blocks a side, with a margin. The
squares are the nodes of a quadtree that is fixed to the scene, so they do not depend on the tile.

A gate is trained to pass the targets that its detector finds, and little else. The limits for that are empirical.
"""

import logging
import math
import random
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits, interpolate, max_pool2d, pad

from sartorch.core.checks import as_real
from sartorch.core.component import Component
from sartorch.core.origin import bytes_of
from sartorch.core.runtime.memory import batch_factor
from sartorch.core.runtime.progress import track
from sartorch.core.transfer import send
from sartorch.detect.boxes.geometry import centres, sides
from sartorch.detect.boxes.instances import concatenate
from sartorch.detect.dense.crops import Tone, draw_tone, toned_window
from sartorch.detect.dense.encoding import (
    BLOCK,
    CELL,
    STRIDE,
    CellMaps,
    cell_statistics,
    enlarged,
    network_input,
    planes_at,
)
from sartorch.detect.dense.scenes import Proposals, StoredImage, StoredScene
from sartorch.detect.evaluation import match
from sartorch.detect.tiling import Tile
from sartorch.nn import Trainer
from sartorch.nn.dense_network import GateNetwork
from sartorch.nn.objective import CropsAhead, Share

log = logging.getLogger(__name__)

GATE_REACH = 192  #: pixels from a block's edge that affect its logits: 104 in the network, and those cells' levels

#: Pixels a side of the largest square. Tiles meet in the middle of such nodes, so that each needs half of one more.
NODE = 4 * BLOCK

_CROP = 48  # cells a side of a training crop
_CROPS = 8  # in a step
_LOST = 0.02  # the share of the found training targets that may be ruled out, less a margin
_SURELY_EMPTY = -6.0  # a logit; a lower threshold saves next to no held-out target, and can pass a whole new scene


class Gate(Component):
    """Rules out blocks of a scene. Until it has a threshold it is open, and the detector looks at every pixel."""

    threshold: Tensor  # the lowest logit of a block that passes

    def __init__(self) -> None:
        super().__init__()
        self.network = GateNetwork().eval().to(memory_format=torch.channels_last)
        self._declare("threshold")

    def is_set(self) -> bool:
        return self.threshold.numel() > 0

    def forward(self, statistics: Tensor) -> Tensor:
        """Return each block's margin in blocks that the detector must see around it: 1 or 2, or 0 if ruled out."""
        holds_target, is_large = self.logits(statistics).unbind(0)
        return (holds_target >= self.threshold) * (1 + (is_large > 0).float())

    def margins(self, tile: Tile, levels: Tensor, white_level: Tensor, block: int = BLOCK) -> Tensor:
        """Gate a tile whose blocks have these ``levels``. Those that cannot affect its core's windows get 0."""
        near = 6  # blocks: half a node, and the network's reach from there
        pixels = block << tile.scale
        left, right = (tile.core[0] - tile.left) // pixels, (tile.core[2] - tile.left) // pixels
        top, bottom = (tile.core[1] - tile.top) // pixels, (tile.core[3] - tile.top) // pixels
        left, top, right, bottom = max(0, left - near), max(0, top - near), right + near, bottom + near
        amplitude = tile.pixels[block * top : block * bottom, block * left : block * right]
        margins = self.forward(cell_statistics(amplitude, levels[top:bottom, left:right], white_level))
        return pad(margins, [left, max(0, levels.shape[1] - right), top, max(0, levels.shape[0] - bottom)])

    def logits(self, statistics: Tensor) -> Tensor:
        """Return the network's logits ``[2, H / 32, W / 32]`` for one image's ``cell_statistics``."""
        with torch.no_grad():
            logits = self.network(gate_input(statistics[None].to(self.network.output.weight)))
        return logits[0].float()


def gate_input(statistics: Tensor) -> Tensor:
    """Return the gate network's input ``[N, 6, H, W]``, from the ``cell_statistics`` of ``N`` images."""
    return network_input(statistics).flatten(1, 2).contiguous(memory_format=torch.channels_last)


class Windows(NamedTuple):
    """``N`` windows of one size. All is counted in blocks."""

    corners: Tensor  #: ``[N, 2]``: the row and column of each square's top left block, on the CPU
    side: int
    margin: int


def windows_over(margins: Tensor, tile: Tile, block: int = BLOCK) -> list[Windows]:
    """Return, in batches, the windows of least area that give each block its margin, where the core needs them."""
    pixels = block << tile.scale  # of the scene, in a block
    above = (tile.top // pixels + 2) % 4
    before = (tile.left // pixels + 2) % 4
    rows, columns = margins.shape
    # The map of blocks is small, so the host lays the windows out. A GPU would have to be waited for at every size.
    aligned = pad(margins.cpu(), [before, -(before + columns) % 4, above, -(above + rows) % 4])
    core = torch.tensor(tile.core, device=aligned.device).view(2, 2).flip(1)
    core = (core - torch.tensor([tile.top, tile.left], device=core.device)) / pixels
    factor = batch_factor(margins.device)
    blocks_at_once = 256 if factor == 1 else 2048 * factor  # on the CPU, so few that they stay in the cache

    batches: list[Windows] = []
    for depth, nodes in enumerate(_quadtree(aligned[None])):
        side = 1 << depth
        for margin in [1, 2]:
            corners = side * (nodes[0] == margin).nonzero() - torch.tensor([above, before], device=core.device)
            corners = corners[((corners + side >= core[0]) & (corners <= core[1])).all(1)]
            if len(corners) > 0:
                count = max(1, blocks_at_once // ((side + 2 * margin) * (side + 2 * margin)))
                batches.extend([Windows(some, side, margin) for some in corners.split(count)])
    return batches


def _quadtree(margins: Tensor) -> list[Tensor]:
    """Return for nodes of 1, 2 and 4 blocks a side the margin of each that is a window, and 0 for the others.

    Four nodes are joined if one window over them is no larger than their own.
    """
    levels = [margins]
    areas = (margins > 0) * (1 + 2 * margins).square()
    for side in [2, 4]:
        margins = max_pool2d(margins, 2)
        apart = avg_pool2d(areas, 2, divisor_override=1)
        together = (side + 2 * margins).square()
        is_joined = together <= apart
        areas = torch.minimum(together, apart)
        levels = [finer * (1 - interpolate(is_joined[None].float(), finer.shape[1:])[0]) for finer in levels]
        levels.append(margins * is_joined)
    return levels


def window_input(
    amplitude: Tensor, shape: list[int], levels: Tensor, white_level: Tensor, windows: Windows, block: int = BLOCK
) -> Tensor:
    """Return the network's input ``[N, 2, S, S]`` for windows of an image, which has no data beyond its ``shape``.

    ``amplitude`` is that image padded to whole blocks, and may be of stored integers.
    """
    corners = windows.corners - windows.margin
    side = windows.side + 2 * windows.margin
    height, width = levels.shape
    places = block * corners[:, :, None] + torch.arange(block * side, device=corners.device)
    is_outside = (places < 0) | (places >= torch.tensor(shape, device=corners.device)[:, None])
    gaps = send(torch.where(is_outside, torch.nan, 0.0).half(), amplitude.device)

    # Each row of a block is copied whole, which is far faster than pixel by pixel.
    rows = send(width * places[:, 0].clamp(0, block * height - 1).int(), amplitude.device)
    columns = send((places[:, 1, ::block] // block).clamp(0, width - 1).int(), amplitude.device)
    runs = (rows[:, :, None] + columns[:, None, :]).flatten()
    pixels = as_real(amplitude.reshape(-1, block).index_select(0, runs)).view(-1, block * side, block * side)
    pixels = pixels.addcmul_(gaps[:, 0, :, None], gaps[:, 1, None, :])  # NaN in a row or a column that lies outside

    around, _ = _places(corners - 1, side + 2, height, width)
    return network_input(planes_at(pixels, _inner_levels(levels.take(send(around, levels.device)), block), white_level))


def _inner_levels(levels: Tensor, block: int) -> Tensor:
    """Enlarge squares of blocks' levels ``[N, B, B]`` to pixels, without the outermost blocks."""
    if not levels.is_cpu:
        return enlarged(levels, block)[:, block:-block, block:-block]
    # On the CPU it is several times as fast to multiply by each block's share in each pixel.
    blocks = torch.eye(levels.shape[1], dtype=levels.dtype, device=levels.device)
    shares = interpolate(blocks[None], scale_factor=float(block), mode="linear")[0, :, block:-block]
    return shares.t() @ (levels @ shares)


def _places(corners: Tensor, side: int, height: int, width: int) -> tuple[Tensor, Tensor]:
    """Return each square's positions ``[N, side, side]`` in a flattened image, clamped, and which lie inside."""
    wanted_rows, wanted_columns = (corners[:, :, None] + torch.arange(side, device=corners.device)).unbind(1)
    rows = wanted_rows.clamp(0, height - 1)
    columns = wanted_columns.clamp(0, width - 1)
    is_inside = (rows == wanted_rows)[:, :, None] & (columns == wanted_columns)[:, None, :]
    return (width * rows)[:, :, None] + columns[:, None, :], is_inside


def joined_maps(
    batches: list[Windows], maps: list[Tensor], blocks: list[int], cells: int = BLOCK // STRIDE
) -> CellMaps:
    """Join the windows' maps into those of a whole image. Outside them, the score is 0.

    A window also answers for the cells around its square that vote on a box in it. Of two, the higher score counts.
    The entries are sorted by rising score.
    """
    rim = 2
    height = cells * blocks[0]
    width = cells * blocks[1]
    places = []
    values = []
    for windows, own in zip(batches, maps):  # noqa: B905 - TorchScript has no `strict`
        unused = (own.shape[2] - cells * windows.side) // 2 - rim
        where, is_inside = _places(cells * windows.corners - rim, cells * windows.side + 2 * rim, height, width)
        places.append(where.masked_fill(~is_inside, height * width).flatten())  # one more place takes what lies outside
        values.append(own[:, :, unused:-unused, unused:-unused].permute(0, 2, 3, 1).flatten(0, 2))
    nothing = values[0].new_zeros(1, values[0].shape[1])
    nothing[:, 0] = -torch.inf
    every_value = torch.cat([nothing] + values)
    logits, by_logit = every_value[:, 0].sort(stable=True)
    ranks = torch.arange(len(by_logit), dtype=torch.int32, device=by_logit.device)
    ranks = ranks.scatter(0, by_logit, ranks)
    every_place = send(torch.cat(places), ranks.device)
    surest = ranks.new_zeros(height * width + 1).scatter_reduce_(0, every_place, ranks[1:], "amax")
    return CellMaps(every_value[by_logit], logits.sigmoid(), surest[:-1].view(height, width))


class GateExample(NamedTuple):
    """A training scene at one scale. The boxes are in the pixels of that scale."""

    statistics: StoredImage
    found: Tensor  #: the detector's boxes on targets
    targets: Tensor  #: which one each is on, counted through all the scenes
    truth: Tensor  #: all the labelled boxes


def gate_examples(
    scenes: list[StoredScene], scales: list[int], proposals: Proposals, least: float
) -> list[GateExample]:
    """Collect what the detector finds with a score of ``least``, in as many scenes as have 30,000 targets."""
    examples = []
    count = 0
    for scene in track(scenes, "Finding targets to train the gate on"):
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
    """Train a gate from the weights that it has, and set its threshold. One that would save no time is left open."""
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
    """Choose the gate's threshold from the logits of its training targets, and of its blocks of clutter.

    With few targets the gate overfits, and their logits then say little of how low a new one's may be. So the fewer
    the targets, the more of the clutter has to pass, short of the blocks that are surely empty.
    """
    under_targets = targets.quantile(_LOST, interpolation="lower") - 20 / math.sqrt(len(targets))
    if len(clutter) == 0:
        return under_targets
    least_share = min(0.05, 10 / len(targets))
    within_clutter = clutter.topk(math.ceil(least_share * len(clutter))).values[-1]
    return torch.minimum(under_targets, within_clutter.clamp_min(_SURELY_EMPTY))


def _logits(gate: Gate, example: GateExample) -> tuple[Tensor, Tensor]:
    """Return the logits of the blocks with a found target, and of the blocks that are clear of all targets."""
    logits = gate.logits(example.statistics.read(slice(None), slice(None)).unflatten(0, [3, 2]))[0].cpu()
    height, width = logits.shape
    is_clear = torch.ones_like(logits, dtype=torch.bool)
    for left, top, right, bottom in (example.truth / BLOCK).long().clamp_min(0).tolist():
        is_clear[top : bottom + 1, left : right + 1] = False
    columns, rows = (centres(example.found) / BLOCK).long().unbind(1)
    return logits[rows.clamp_max(height - 1), columns.clamp_max(width - 1)], logits[is_clear]


class _Plan(NamedTuple):
    """The random choices for one of the gate's crops."""

    example: GateExample
    corner: tuple[int, int]  #: the column and row of its top left cell
    tone: Tone
    turns: int  #: by a right angle
    flipped: bool


class _GateObjective(CropsAhead[list[Tensor]]):
    """The gate's training crops and loss. Half the crops lie around a target, and the others anywhere."""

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
        """Yield the checksums and the labels. What is found follows from those and the detector's training."""
        for example in self.examples:
            yield repr(example.statistics.checksum).encode()
            yield bytes_of(example.truth)


def _mostly_within(middle: int, length: int, rng: random.Random) -> int:
    """Return a crop's first cell. It may be up to a block off, so that the blocks' edges fall anywhere."""
    return max(0, min(middle - _CROP // 2, length - _CROP)) - rng.randrange(BLOCK // CELL)


def _read(plan: _Plan) -> tuple[Tensor, Tensor]:
    """Read a crop's statistics ``[3, 2, H, W]``, and return them with its blocks' training targets."""
    example = plan.example
    statistics = toned_window(example.statistics, *plan.corner, _CROP, _CROP, plan.tone)
    shift = CELL * example.found.new_tensor(plan.corner * 2)
    parts = [statistics, _wanted(example.found - shift, example.truth - shift)]
    statistics, wanted = ((part.flip(-1) if plan.flipped else part).rot90(plan.turns, [-2, -1]) for part in parts)
    return statistics, wanted


def _wanted(found: Tensor, truth: Tensor) -> Tensor:
    """Return masks ``[3, H, W]`` of the blocks with a found target's centre, with a large one's, and near any."""
    is_centre = _gaps(found) < 0
    is_large = is_centre & (sides(found).amax(1) > 1.5 * BLOCK)[:, None, None]
    is_near = _gaps(truth) < (4 + sides(truth).amax(1) / 8)[:, None, None]
    return torch.stack([is_centre.any(0), is_large.any(0), is_near.any(0)]).float()


def _gaps(boxes: Tensor) -> Tensor:
    """Return how many pixels ``[K, H, W]`` each box's centre lies outside each block of a crop."""
    places = (torch.arange(_CROP * CELL // BLOCK, device=boxes.device) + 0.5) * BLOCK
    along_x, along_y = ((places - centres(boxes)[..., None]).abs() - BLOCK / 2).unbind(1)
    return torch.maximum(along_y[:, :, None], along_x[:, None, :])
