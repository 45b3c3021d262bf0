"""Turning labelled boxes into training examples for the multiscale detector."""

from collections.abc import Iterator

import torch
from torch import Tensor

from sartorch.core.devices import generator
from sartorch.detect import clusters
from sartorch.detect.matching import inside
from sartorch.detect.tiling import Tile
from sartorch.preprocess.smooth import gaussian_blur

CLUTTER, UNSURE = -1, -2  #: roles of a blob; one that shows a target has that target's number


class Seen:
    """One training scene: its boxes, its blobs, and its tiles in half precision, to cut chips from later."""

    def __init__(self, boxes: Tensor) -> None:
        self.boxes, self.bright_parts = boxes, boxes.clone()
        self._tiles: list[tuple[Tile, Tensor, Tensor]] = []

    @property
    def blobs(self) -> Tensor:
        """All blobs, in the scene's coordinates."""
        return torch.cat([blobs for _, _, blobs in self._tiles])

    def add(self, tile: Tile, level: Tensor, blobs: Tensor) -> None:
        """Keep a tile and its blobs."""
        level = level.float().clamp_min(1e-20)
        self._tiles.append((tile._replace(pixels=(tile.pixels / level).clamp_max(6e4).half().cpu()), level, blobs))
        corner = self.boxes.new_tensor([tile.left, tile.top] * 2)
        for index in tile.owns(self.boxes).nonzero()[:, 0].tolist() if tile.scale == 0 else []:
            self.bright_parts[index] = _bright_part(tile.pixels, self.boxes[index] - corner) + corner

    def by_tile(self, wanted: Tensor) -> Iterator[tuple[Tensor, Tensor, int]]:
        """Each tile's pixels with its ``wanted`` blobs, counted from its corner, and its scale."""
        for (tile, level, blobs), part in zip(self._tiles, wanted.split([len(t[2]) for t in self._tiles]), strict=True):
            if len(own := blobs[part]):
                own[:, :4] -= own.new_tensor([tile.left, tile.top] * 2)
                yield tile.pixels.to(level.device).float() * level, own, tile.scale


def assign_roles(scenes: list[Seen]) -> list[Tensor]:
    """For each scene's blobs: the number of the target that it outlines well, ``CLUTTER`` or ``UNSURE``.

    A blob in a box that outlines it much worse than another does (a part, or two targets as one) is clutter. Where
    boxes are drawn loosely, as around a whole chip, their bright parts stand in for them.
    """
    from torchvision.ops import box_iou

    shares = torch.cat([clusters.sides(s.bright_parts).prod(1) / clusters.sides(s.boxes).prod(1) for s in scenes])
    loose, roles, first = bool(shares.median() < 0.2), [], 0
    for scene in scenes:
        blobs = scene.blobs
        role = torch.full((len(blobs),), CLUTTER, device=blobs.device)
        if len(scene.boxes) and len(blobs):
            fit = box_iou(blobs[:, :4], scene.bright_parts if loose else scene.boxes) * inside(blobs, scene.boxes)
            quality, target = (fit / fit.amax(0).clamp(0.05, 0.7)).max(1)
            role = torch.where(quality >= 0.65, first + target, torch.where(quality >= 0.3, UNSURE, role))
        roles.append(role)
        first += len(scene.boxes)
    return roles


def passing_threshold(promise: Tensor, role: Tensor, recall: float) -> Tensor:
    """The coarse score that some blob of the share ``recall`` of the targets reaches, and a little less.

    It passes some clutter in any case: the fine step has to learn from it, and is the better judge.
    """
    shown = role >= 0
    best = promise.new_full((int(role.max()) + 1,), -torch.inf).scatter_reduce(0, role[shown], promise[shown], "amax")
    clutter = promise[role == CLUTTER].sort(descending=True).values
    enough = clutter[min(len(clutter) - 1, 20 * int(shown.sum()))]
    return torch.minimum(best[best.isfinite()].quantile(1 - recall), enough)


def choose(promise: Tensor, role: Tensor, threshold: Tensor, most: int, seed: int) -> Tensor:
    """Which blobs to train on: the targets, and of the clutter that passes, a draw that favours the promising."""
    clutter = ((role == CLUTTER) & (promise >= threshold)).nonzero()[:, 0]
    noise = torch.rand(len(clutter), generator=generator(seed), device="cpu").to(promise).clamp_min(1e-9)
    rank = promise[clutter].argsort(descending=True).argsort() + most / 10
    chosen = role >= 0
    chosen[clutter[(-noise.log() * rank).argsort()[:most]]] = True
    return chosen


def _bright_part(image: Tensor, box: Tensor) -> Tensor:
    left, top, right, bottom = box.round().long().clamp_min(0).tolist()
    patch = image[top:bottom, left:right].nan_to_num(0)
    if patch.numel() == 0:
        return box
    patch = gaussian_blur(patch, 2.0)
    rows, columns = (patch >= (patch.median() + patch.max()) / 2).nonzero().T
    return torch.stack([left + columns.min(), top + rows.min(), left + columns.max() + 1, top + rows.max() + 1]).float()
