"""What the report of a chip model is drawn from."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from sartorch.data import ChipSet


@dataclass
class Answers:
    """What a model made of each test chip."""

    chips: ChipSet
    truth: list[str]
    predicted: list[str]
    scores: Tensor  #: ``[N, classes]``, on the CPU


@dataclass
class Roc:
    """The false-alarm and the detection rate at every threshold, from the highest down."""

    false_alarms: Tensor
    detections: Tensor


@dataclass
class Rejection:
    """How well a model tells targets from clutter."""

    figures: dict[str, Any]  #: ``pd``, ``pf`` and the counts, of one repeat
    roc: Roc | None  #: None unless the test set holds both
