"""Scenes with labelled boxes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils.data import Dataset

from sartorch.core.checks import as_real, as_tensor
from sartorch.core.datasets import sent_by_value
from sartorch.core.runtime.progress import track
from sartorch.data.fingerprint import FINGERPRINT_DIGITS, digest
from sartorch.data.unreadable import Unreadable
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.boxes.oriented import of_polygons
from sartorch.detect.tiling import polarisations
from sartorch.detect.training_set import TrainingSet
from sartorch.io.labels.box import Box, polygon_of
from sartorch.io.scene import Scene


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
        return instances_of(self.targets).boxes


def instances_of(boxes: Sequence[Box], classes: Sequence[str] = (), oriented: bool = False) -> Instances:
    """Labels as the record that detectors and metrics take. Without ``classes``, all are of one class."""
    corners = torch.tensor([box[:4] for box in boxes], dtype=torch.float32).view(-1, 4)
    numbers = torch.tensor([classes.index(box.label) if classes else 0 for box in boxes], dtype=torch.long)
    return Instances(corners, classes=numbers, oriented=of_polygons(map(polygon_of, boxes)) if oriented else None)


@sent_by_value
@dataclass
class SceneSet(Dataset[tuple[Tensor, dict[str, Tensor]]]):
    """Scenes, and how to read them. Iterating gives each ``LabelledScene``.

    It is a torch ``Dataset`` too. An index gives that scene's amplitude as float32 ``[1, H, W]``, and a dict of its
    ``boxes`` ``[K, 4]`` and their ``labels`` ``[K]``, which are positions in ``classes``.

    Attributes:
        scenes: The scenes, in order.
        simulated: Whether they come from sartorch's simulator.
        band: Which band of each file to read, as for ``sartorch.io.open_image``.
        scale: What the files' values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.
        unreadable: Its ``reasons`` name the files that were left out, and say why.
        resolution: Metres a pixel, in place of what the files say.
    """

    scenes: list[LabelledScene]
    simulated: bool = False
    band: int | str | None = None
    scale: str = "auto"
    unreadable: Unreadable = field(default_factory=Unreadable, repr=False, compare=False)
    resolution: float | None = None

    def __len__(self) -> int:
        return len(self.scenes)

    def __iter__(self) -> Iterator[LabelledScene]:
        return iter(self.scenes)

    def __getitem__(self, index: int) -> tuple[Tensor, dict[str, Tensor]]:
        scene = self.scenes[index]
        targets = instances_of(scene.targets, self.classes)
        with self.open(scene) as image:
            return as_real(as_tensor(image[:, :])).float()[None], {"boxes": targets.boxes, "labels": targets.classes}

    @property
    def classes(self) -> list[str]:
        """The labels that its targets have, sorted."""
        return sorted({box.label for scene in self.scenes for box in scene.targets})

    def _training_set(self, positions: Sequence[int] | None = None) -> TrainingSet:
        """Of all scenes or of some, for a detector's ``fit``, with all that is known. No scene is read whole."""
        scenes = self if positions is None else replace(self, scenes=[self.scenes[each] for each in positions])
        classes = scenes.classes
        targets = [instances_of(scene.targets, classes, oriented=True) for scene in scenes]
        ignored = [instances_of(scene.ignored).boxes for scene in scenes]
        return TrainingSet(_Opened(scenes), targets, classes, ignored)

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
        """Its first polarisation, for a ``with`` block: something with a ``shape`` that two slices index.

        Args:
            scene: One of the set's scenes. If it is on disk, only the windows that are indexed become amplitude.
        """
        with self.open_scene(scene) as opened:
            yield polarisations(opened)[0]

    @contextmanager
    def open_scene(self, scene: LabelledScene) -> Iterator[Any]:
        """As ``open``, with all its polarisations: what ``sartorch.io.open_scene`` returns, or the tensor in memory."""
        if scene.file is None:
            yield scene.image
        else:
            with Scene([scene.file], self.band, self.scale, self.resolution) as opened:
                yield opened


@dataclass
class _Opened:
    """Each scene, open until the next is asked for. It can be gone through again."""

    scenes: SceneSet

    def __iter__(self) -> Iterator[Any]:
        for scene in track(self.scenes.scenes, "Training scenes"):
            with self.scenes.open_scene(scene) as opened:
                yield opened
