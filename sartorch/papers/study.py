"""The data and the settings on which a paper's experiments run."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sartorch.core import Pipeline, Step
from sartorch.data import ChipSet
from sartorch.data.protocols.sampling import Split
from sartorch.experiment.build import build_pipeline
from sartorch.experiment.chips import fit_and_test
from sartorch.experiment.config import compose
from sartorch.experiment.load import SceneSplit, load_chips, load_scenes, scene_split, split_chips
from sartorch.experiment.scenes import left_out

PRESETS = ("published", "improved")  #: each paper has ``conf/preset/PAPER_PRESET.yaml`` for both


@dataclass
class Study:
    """A paper, the user's data and the device. Every model comes from a preset, as in ``sartorch train``."""

    paper: str
    device: torch.device
    words: Sequence[str]  #: of ``sartorch train``, which every experiment takes: the data, and the user's own keys
    notes: list[str] = field(default_factory=list)  #: what the protocols wanted and the data lacks
    _configs: dict[tuple[str, ...], Any] = field(default_factory=dict)  # Hydra takes a tenth of a second for each

    def config(self, preset: str = "published", *words: str) -> Any:
        """Return the configuration of a preset, changed by words of ``sartorch train``. A string may hold several."""
        line = f"preset={self.paper}_{preset}", f"name={self.paper}", *self.words, *" ".join(words).split()
        if line not in self._configs:
            self._configs[line] = compose(line)
        return deepcopy(self._configs[line])

    def model(self, preset: str, *words: str) -> Pipeline:
        """Return the chip model of a preset that these words change, unfitted, on the device."""
        return build_pipeline(self.config(preset, *words)).to(self.device)

    @cached_property
    def simulated(self) -> bool:
        """Whether the data is simulated."""
        return self.config().data.root is None

    @cached_property
    def chips(self) -> ChipSet:
        """All the chips, which are read or simulated once."""
        return load_chips(self.config())

    @cached_property
    def scenes(self) -> SceneSplit:
        """The scenes, which are read or simulated once, and divided as ``sartorch train`` divides them."""
        scenes = load_scenes(self.config())
        divided = scene_split(self.config(), scenes)
        self.notes += scenes.unreadable.notes() + left_out(divided.given, divided.test)[1]
        return divided

    def splits(self, preset: str = "published", *words: str) -> list[Split]:
        """Split the chips by the protocol of a preset that these words change, once for each repeat."""
        _, splits = split_chips(self.config(preset, *words), self.chips)
        self.notes += [note for split in splits for note in split.notes]
        return splits


def mistakes(model: Pipeline, split: Split) -> Tensor:
    """Fit and test a model as ``sartorch train`` does, and return whether each test chip was given a wrong class."""
    answers = fit_and_test(model, split).answers
    return torch.tensor([given != truth for given, truth in zip(answers.predicted, answers.truth, strict=True)])


class Samples(NamedTuple):
    """Preprocessed chips, on which many classifiers are tried."""

    x: Tensor
    y: Tensor  #: the position of each chip's class among the training classes, or -1
    azimuth: Tensor

    @classmethod
    def of(cls, chips: ChipSet, steps: Pipeline, classes: list[str]) -> "Samples":
        """Put chips through fitted steps."""
        x = steps.scores(chips.images, chips.azimuth).to(steps.fitted_input.device)
        y = torch.tensor([classes.index(label) if label in classes else -1 for label in chips.labels], device=x.device)
        return cls(x, y, chips.azimuth.to(x.device))

    def where(self, wanted: Tensor) -> "Samples":
        """Return the samples that a mask selects."""
        return Samples(*(column[wanted] for column in self))

    def mistakes(self, classifier: Step, train: "Samples") -> Tensor:
        """Return which samples a classifier gets wrong. It was fitted on ``train``, which may lack a class."""
        return (train.y.unique()[classifier(self.x).argmax(1)] != self.y).cpu()
