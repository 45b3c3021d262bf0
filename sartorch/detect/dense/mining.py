"""What a briefly trained network gets wrong in the training scenes, so that the rest of the training dwells on it.

The limits and powers are empirical.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.core.runtime.progress import track
from sartorch.detect import clusters
from sartorch.detect.boxes import instances as candidates
from sartorch.detect.boxes.instances import Candidates
from sartorch.detect.boxes.iou import overlaps
from sartorch.detect.dense.scenes import Lures, TrainingScene
from sartorch.detect.tiling import Tile
from sartorch.nn.dense_network import NETWORK_REACH

Propose = Callable[[Tensor, int], Candidates]  #: the candidates in a piece of a scene's planes at a scale

_PIECE = 1024  # pixels a side
_EASIEST = 0.04  # the weight of a target that is found perfectly, beside 1 for one that is missed
_DIFFICULTY_POWER = 3
_CROWD_POWER = 0.25  # targets in a crowd are in each other's crops as well
_LURE_OVERLAP = 0.3  # a candidate that overlaps no label so much is a false alarm
_LURE_POWER = 2  # of its score
_MATCH_OVERLAP = 0.6  # and one that overlaps so much tells where the labels lie
_LARGEST_SHIFT = 1.0  # pixels
_TRUSTED_MATCHES = 50  # from so many, half of the shift is believed


class Review(NamedTuple):
    """The outcome."""

    scenes: list[TrainingScene]  #: with their targets' weights and their lures, and their boxes moved back by the shift
    label_shift: Tensor  #: ``[4]``: how far the labelled boxes lie from what they show


def review(scenes: list[TrainingScene], propose: Propose) -> Review:
    """Search every scene.

    Labelling tools count pixels from 0 or 1, from a corner or a centre, so boxes often lie half a pixel off. Mirrored
    crops would turn that into noise. It shows here as a steady gap between the labels and the network's boxes.
    """
    reviewed = []
    gaps = []
    for scene in track(scenes, "Looking for hard examples"):
        pieces = [_review_scale(scene, scale, propose) for scale in scene.images]
        qualities, lures, gaps_by_scale = zip(*pieces, strict=True)
        difficulty = 1 - torch.stack(qualities).amax(0)
        weights = (_EASIEST + difficulty**_DIFFICULTY_POWER) / max(1, len(difficulty)) ** _CROWD_POWER
        reviewed.append(scene._replace(weights=weights, lures=Lures(*map(torch.cat, zip(*lures, strict=True)))))
        gaps.append(gaps_by_scale[0])
    shift = _steady_part(torch.cat(gaps)).repeat(2)
    moved = [scene._replace(targets=scene.targets._replace(boxes=scene.targets.boxes - shift)) for scene in reviewed]
    return Review(moved, shift)


def proposals(scene: TrainingScene, scale: int, propose: Propose) -> Iterator[Candidates]:
    """The candidates in a stored scene at one scale, piece by piece."""
    image = scene.images[scale]
    height, width = image.shape
    pixel = 2**scale
    for top, left in product(range(0, height, _PIECE), range(0, width, _PIECE)):
        rows, columns = (slice(max(0, start - NETWORK_REACH), start + _PIECE + NETWORK_REACH) for start in (top, left))
        core = [pixel * edge for edge in (left, top, left + _PIECE, top + _PIECE)]
        tile = Tile(image.read(rows, columns), pixel * columns.start, pixel * rows.start, core, scale)
        found = propose(tile.pixels, scale)
        found = found._replace(boxes=tile.to_scene(found.boxes))
        yield candidates.select(found, tile.owns(found.boxes))


def _review_scale(scene: TrainingScene, scale: int, propose: Propose) -> tuple[Tensor, Lures, Tensor]:
    """How well each target is found; the false alarms; and the gaps from good boxes' centres to their labels'."""
    truth = scene.targets.boxes
    quality = truth.new_zeros(len(truth))
    lures = []
    gaps = []
    for found in proposals(scene, scale, propose):
        boxes = found.boxes.cpu()
        scores = found.scores.cpu()
        overlap = torch.nn.functional.pad(
            overlaps(boxes[:, None], truth), [0, 1, 0, 1]
        )  # so that neither side is empty
        quality = torch.maximum(quality, (overlap[:, :-1] * torch.cat([scores, scores.new_zeros(1)])[:, None]).amax(0))
        best, label = overlap[:-1].max(1)
        false = best < _LURE_OVERLAP
        centres = clusters.centres(boxes)
        lures.append(Lures(centres[false], torch.full_like(label[false], scale), scores[false] ** _LURE_POWER))
        matched = best > _MATCH_OVERLAP
        gaps.append(clusters.centres(truth[label[matched]]) - centres[matched])
    return quality, Lures(*map(torch.cat, zip(*lures, strict=True))), torch.cat(gaps)


def _steady_part(gaps: Tensor) -> Tensor:
    """``[2]``: the median of ``gaps`` ``[K, 2]``, shrunk where they are few."""
    if len(gaps) == 0:
        return gaps.new_zeros(2)
    trust = len(gaps) / (len(gaps) + _TRUSTED_MATCHES)
    return trust * gaps.median(0).values.clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT)
