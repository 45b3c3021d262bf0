"""Parts of a scene that its labels do not vouch for: crowds, and objects that are marked as difficult."""

from typing import Any

import torch
from torch import Tensor

from sartorch.detect.metrics.matching import inside


class IgnoredAreas:
    """A mask for training, read in windows: the ``ignored`` boxes, but for the ``targets`` that lie in them."""

    def __init__(self, shape: Any, ignored: Tensor, targets: Tensor) -> None:
        self.shape = tuple(shape)
        self.layers = [(_whole_pixels(ignored), True), (_whole_pixels(targets), False)]

    def __getitem__(self, window: tuple[slice, slice]) -> Tensor:
        rows, columns = window
        masked = torch.zeros(rows.stop - rows.start, columns.stop - columns.start, dtype=torch.bool, device="cpu")
        for boxes, value in self.layers:
            corner = boxes.new_tensor([columns.start, rows.start] * 2)
            for left, top, right, bottom in (boxes - corner).clamp_min(0).tolist():
                masked[top:bottom, left:right] = value
        return masked


def is_excused(boxes: Tensor, correct: Tensor, ignored: Tensor) -> Tensor:
    """Which detections count neither way: they are no hits, and their centres lie in an ignored box."""
    return ~correct & inside(boxes.cpu(), ignored.cpu()).any(1)


def _whole_pixels(boxes: Tensor) -> Tensor:
    return torch.cat([boxes[:, :2].floor(), boxes[:, 2:].ceil()], 1).long().cpu()
