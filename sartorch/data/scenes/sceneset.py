"""Scenes with labelled boxes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from sartorch.data.fingerprint import FINGERPRINT_DIGITS, digest
from sartorch.data.unreadable import Unreadable
from sartorch.io.image import Image
from sartorch.io.labels.box import Box


@dataclass(eq=False)
class LabelledScene:
    """One image, on disk or in memory, and the targets in it.

    Attributes:
        name: Its path within the data set.
        targets: A labelled ``Box`` for each target.
        file: Where its pixels are; None for a scene in memory.
        split: ``train`` or ``test`` where the data says, else empty.
        subsets: The named parts of the test set that it is in, such as ``inshore``.
        image: The amplitude ``[H, W]`` of a scene in memory. ``SceneSet.open`` serves both kinds.
        ignored: Crowds, and objects marked as difficult. They are neither misses nor false alarms, and are not learnt.
    """

    name: str
    targets: list[Box]
    file: Path | None = None
    split: str = ""
    subsets: set[str] = field(default_factory=set)
    image: Tensor | None = field(default=None, repr=False)
    ignored: list[Box] = field(default_factory=list)

    @property
    def boxes(self) -> Tensor:
        """The targets' boxes as float32 ``[K, 4]``: xmin, ymin, xmax, ymax."""
        return corners_of(self.targets)


def corners_of(boxes: list[Box]) -> Tensor:
    """float32 ``[K, 4]``: xmin, ymin, xmax, ymax."""
    corners = [(box.xmin, box.ymin, box.xmax, box.ymax) for box in boxes]
    return torch.tensor(corners, dtype=torch.float32).view(-1, 4)


@dataclass
class SceneSet:
    """Scenes, and how to read them. It has a length, and iterating gives each ``LabelledScene``.

    Attributes:
        scenes: The scenes, in order.
        simulated: Whether they come from sartorch's simulator.
        band: Which band of each file to read, as for ``sartorch.io.open_image``.
        scale: What the files' values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.
        unreadable: Its ``reasons`` name the files that were left out, and say why.
    """

    scenes: list[LabelledScene]
    simulated: bool = False
    band: int | str | None = None
    scale: str = "auto"
    unreadable: Unreadable = field(default_factory=Unreadable, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.scenes)

    def __iter__(self) -> Iterator[LabelledScene]:
        return iter(self.scenes)

    def where(self, wanted: Callable[[LabelledScene], bool]) -> Self:
        """The scenes that ``wanted`` accepts, as a set that is read like this one.

        Args:
            wanted: Takes a ``LabelledScene``, and says whether to keep it.
        """
        return replace(self, scenes=list(filter(wanted, self.scenes)))

    def fingerprint(self) -> str:
        """A digest of the names, by which a model knows the data set that it was trained on."""
        return digest([scene.name for scene in self.scenes], FINGERPRINT_DIGITS)

    @contextmanager
    def open(self, scene: LabelledScene) -> Iterator[Any]:
        """The scene's amplitude, for a ``with`` block: something with a ``shape`` that two slices index.

        Args:
            scene: One of the set's scenes. If it is on disk, only the windows that are indexed become amplitude.
        """
        if scene.file is None:
            yield scene.image
        else:
            with Image(scene.file, self.band, self.scale) as image:
                yield image
