"""What the report of a chip model is drawn from."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from sartorch.data import ChipSet
from sartorch.data.scenes.sceneset import LabelledScene
from sartorch.detect import Instances
from sartorch.detect.metrics import recognition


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


@dataclass
class MarkedScene:
    """One test scene's detections, and which target each has found."""

    scene: LabelledScene
    truth: list[str]  #: the class of each of its targets, spelt as the model does
    found: Instances
    answers: list[str]  #: what each detection is called
    matches: Tensor  #: the position of its target, or -1 for a false alarm

    @property
    def correct(self) -> Tensor:
        """Which detections are hits."""
        return self.matches >= 0

    @property
    def missed(self) -> int:
        """How many targets were not found."""
        return len(self.truth) - int(self.correct.sum())

    @property
    def false_alarms(self) -> int:
        """How many detections are not hits."""
        return int((~self.correct).sum())

    def outcomes(self) -> list[recognition.Outcome]:
        """Of the detections in their order, and then of the misses in theirs."""
        return recognition.outcomes(self.truth, self.answers, self.matches.tolist())
