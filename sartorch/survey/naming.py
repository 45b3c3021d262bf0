"""What chips and detections are called."""

from typing import Any

import torch
from torch import Tensor

from sartorch.core import Pipeline
from sartorch.detect import Detector
from sartorch.detect.boxes.geometry import centres
from sartorch.detect.boxes.instances import Instances
from sartorch.preprocess.crop import windows

_SMALLEST_SIDE = 16  # pixels of the chip that is cut around a detection
_HELD = 256  # such chips in memory at once


def names_of(model: Pipeline, scores: Tensor) -> list[str]:
    """The model's decisions as text, also where its labels are numbers."""
    decisions = model.decide(scores)
    labels = decisions.tolist() if isinstance(decisions, Tensor) else decisions
    return [str(label) for label in labels]


def detector_labels(detector: Detector, found: Instances) -> list[str]:
    """What the detector itself calls each detection: its class or, if it tells none apart, its one training label."""
    names = detector.classes or [detector.notes.get("label", "target")]
    return [names[position] for position in found.classes.tolist()]


def name_each(model: Pipeline, image: Any, boxes: Tensor) -> list[str]:
    """What a chip model calls the chip around each detection, cut at the size of its training chips."""
    height, width = (max(side, _SMALLEST_SIDE) for side in model.fitted_input.shape[1:])
    middles = centres(boxes).long().tolist()
    names: dict[int, str] = {}
    from_the_top = boxes[:, 1].argsort()  # a zip is slow to read in any other order
    for some in from_the_top.split(_HELD) if len(boxes) else []:
        chips = [_chip_around(image, middles[index], height, width) for index in some.tolist()]
        names |= dict(zip(some.tolist(), names_of(model, model.scores(chips)), strict=True))
    return [names[index] for index in range(len(boxes))]


def _chip_around(image: Any, centre: list[int], height: int, width: int) -> Tensor:
    """A whole chip: pixels without data take its median, and its clutter is continued beyond the image's edge."""
    x, y = centre
    top = y - height // 2
    left = x - width // 2
    part = image[max(0, top) : top + height, max(0, left) : left + width]
    median = float(part.nanmedian().nan_to_num(0))
    part = part.nan_to_num(median)
    top_in_part = torch.tensor([min(0, top)])
    left_in_part = torch.tensor([min(0, left)])
    return windows(part[None], top_in_part, left_in_part, height, width)[0]
