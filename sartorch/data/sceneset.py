"""Scenes with labelled boxes."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from sartorch.io.image import Image
from sartorch.io.labels.box import Box


@dataclass(eq=False)
class Scene:
    """One image, on disk or in memory, and the targets in it."""

    name: str
    targets: list[Box]
    file: Path | None = None
    split: str = ""
    subsets: set[str] = field(default_factory=set)  #: named parts of the test set that it is in, such as inshore
    image: Tensor | None = field(default=None, repr=False)

    @property
    def boxes(self) -> Tensor:
        """``[K, 4]``: xmin, ymin, xmax, ymax."""
        return torch.tensor([box[:4] for box in self.targets], dtype=torch.float32).view(-1, 4)


@dataclass
class SceneSet:
    """Scenes, and how to read them."""

    scenes: list[Scene]
    simulated: bool = False
    band: int | None = None
    scale: str = "auto"

    def __len__(self) -> int:
        return len(self.scenes)

    def __iter__(self) -> Iterator[Scene]:
        return iter(self.scenes)

    def where(self, wanted: Callable[[Scene], bool]) -> Self:
        """The scenes that ``wanted`` accepts."""
        return replace(self, scenes=list(filter(wanted, self.scenes)))

    def fingerprint(self) -> str:
        """A digest of the names, by which a model knows the data set that it was trained on."""
        return hashlib.sha256(ascii([scene.name for scene in self.scenes]).encode()).hexdigest()[:16]

    @contextmanager
    def open(self, scene: Scene) -> Iterator[Any]:
        """The scene's amplitude: something with a ``shape`` that two slices index."""
        if scene.file is None:
            yield scene.image
        else:
            with Image(scene.file, self.band, self.scale) as image:
                yield image
