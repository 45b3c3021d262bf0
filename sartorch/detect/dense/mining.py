"""Hard-example mining: the targets that a briefly trained network misses, and its hard negatives.

The limits and powers are empirical.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from sartorch.core.runtime.progress import track
from sartorch.detect.boxes.geometry import centres
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.boxes.iou import iou
from sartorch.detect.dense.scenes import HardNegatives, StoredScene
from sartorch.detect.tile import Tile

Proposals = Callable[[StoredScene, int], Iterator[Instances]]  #: the candidates in a scene at a scale, piece by piece


def mine(scenes: list[StoredScene], proposals: Proposals) -> tuple[list[StoredScene], Tensor]:
    """The scenes with their targets' weights and hard negatives, and the labels' shift ``[4]``, which is taken off.

    Labelling tools count pixels from 0 or 1, from a corner or a centre, so boxes often lie half a pixel off. Mirrored
    crops would turn that into noise. It shows here as a steady gap between the labels and the network's boxes.
    """
    mined = []
    gaps = []
    for scene in track(scenes, "Looking for hard examples"):
        pieces = [_mine_scale(scene, scale, proposals) for scale in scene.images]
        qualities, negatives, gaps_by_scale = zip(*pieces, strict=True)
        difficulty = 1 - torch.stack(qualities).amax(0)
        crowding = max(1, len(difficulty)) ** 0.25  # targets in a crowd are in each other's crops as well
        weights = (0.04 + difficulty**3) / crowding
        mined.append(scene._replace(weights=weights, negatives=_joined(negatives)))
        gaps.append(gaps_by_scale[0])
    shift = _steady_part(torch.cat(gaps)).repeat(2)
    return [scene._replace(targets=scene.targets.replace(scene.targets.boxes - shift)) for scene in mined], shift


def stored_tiles(scene: StoredScene, scale: int, halo: int, size: int = 1024) -> Iterator[Tile]:
    """Tiles whose pixels are the stored planes."""
    image = scene.images[scale]
    height, width = image.shape
    pixel = 2**scale
    for top, left in product(range(0, height, size), range(0, width, size)):
        rows, columns = (slice(max(0, start - halo), start + size + halo) for start in (top, left))
        core = [pixel * edge for edge in (left, top, left + size, top + size)]
        planes = image.read(rows, columns)
        yield Tile(planes, scale, planes.new_zeros(()), 0.0, pixel * columns.start, pixel * rows.start, core)


def _mine_scale(scene: StoredScene, scale: int, proposals: Proposals) -> tuple[Tensor, HardNegatives, Tensor]:
    """How well each target is found; the false alarms; and the gaps from good boxes' centres to their labels'."""
    truth = scene.targets.boxes
    quality = truth.new_zeros(len(truth))
    negatives = []
    gaps = []
    for found in proposals(scene, scale):
        ious = pad(iou(found.boxes[:, None], truth), [0, 1, 0, 1])  # so that neither side is empty
        quality = torch.maximum(quality, (ious[:, :-1] * pad(found.scores, [0, 1])[:, None]).amax(0))
        best_iou, label = ious[:-1].max(1)
        false = found[best_iou < 0.3]
        negatives.append(HardNegatives(centres(false.boxes), torch.full_like(false.classes, scale), false.scores**2))
        matched = best_iou > 0.6
        gaps.append(centres(truth[label[matched]]) - centres(found.boxes[matched]))
    return quality, _joined(negatives), torch.cat(gaps)


def _joined(parts: Sequence[HardNegatives]) -> HardNegatives:
    return HardNegatives(*map(torch.cat, zip(*parts, strict=True)))


def _steady_part(gaps: Tensor) -> Tensor:
    """``[2]``: the median of ``gaps`` ``[K, 2]``, up to a pixel. It is shrunk where they are few: by half for 50."""
    if len(gaps) == 0:
        return gaps.new_zeros(2)
    trust = len(gaps) / (len(gaps) + 50)
    return trust * gaps.median(0).values.clamp(-1, 1)
