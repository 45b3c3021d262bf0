"""The data and the settings on which a paper's experiments run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch

from sartorch.core import Pipeline
from sartorch.data import ChipSet
from sartorch.data.protocols.sampling import Split
from sartorch.experiment.build import build_pipeline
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

    def config(self, preset: str = "published", *words: str) -> Any:
        """Return the configuration of a preset, changed by these words of ``sartorch train``."""
        return compose([f"preset={self.paper}_{preset}", f"name={self.paper}", *self.words, *words])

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
        config = self.config()
        scenes = load_scenes(config)
        divided = scene_split(config, scenes)
        self.notes += scenes.unreadable.notes() + left_out(divided.given, divided.test)[1]
        return divided

    def splits(self, config: Any) -> list[Split]:
        """Split the chips by a configuration's protocol, once for each repeat."""
        _, splits = split_chips(config, self.chips)
        self.notes += [note for split in splits for note in split.notes]
        return splits

    def pipeline(self, config: Any) -> Pipeline:
        """Return a configuration's chip model, unfitted, on the device."""
        return build_pipeline(config).to(self.device)
