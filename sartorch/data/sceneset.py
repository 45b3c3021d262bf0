"""Scenes with labelled boxes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from torch import Tensor
from torch.utils.data import Dataset

from sartorch.core.batches import sent_by_value
from sartorch.core.checks import as_real, as_tensor
from sartorch.core.runtime.progress import track
from sartorch.data.decoding import Reading, stored_as
from sartorch.data.provenance import FINGERPRINT_DIGITS, Unreadable, digest
from sartorch.detect.tiling import polarisations
from sartorch.detect.training_set import TrainingSet
from sartorch.errors import InputError
from sartorch.io.labels.shapes import Labels
from sartorch.io.scene import Scene


@dataclass(eq=False)
class LabelledScene:
    """One image, on disk or in memory, and the targets in it.

    Attributes:
        name: Its path within the data set.
        targets: Their ``Instances``, with the ``names`` of their classes. Iterating gives each with its ``label``.
        file: Where its pixels are; None for a scene in memory.
        split: ``train`` or ``test`` where the data says, else empty.
        subsets: The named parts of the test set that it is in, such as ``inshore``.
        image: The amplitude ``[H, W]`` of a scene in memory. ``SceneSet.open`` serves both kinds.
        ignored: Crowds, and objects marked as difficult. They are neither misses nor false alarms, and are not learnt.
        scale: What its file's values are, in place of the set's ``scale``.
    """

    name: str
    targets: Labels = field(default_factory=Labels)
    file: Path | None = None
    split: str = ""
    subsets: set[str] = field(default_factory=set)
    image: Tensor | None = field(default=None, repr=False)
    ignored: Labels = field(default_factory=Labels)
    scale: str | None = None

    @property
    def boxes(self) -> Tensor:
        """The targets' boxes as float32 ``[K, 4]``: xmin, ymin, xmax, ymax."""
        return self.targets.boxes.float()


@sent_by_value
@dataclass
class SceneSet(Dataset[tuple[Tensor, dict[str, Tensor]]]):
    """A data set of labelled scenes. Iterating gives each ``LabelledScene``.

    It is a torch ``Dataset`` too. An index gives that scene's amplitude as float32 ``[1, H, W]``, and a dict of its
    ``boxes`` ``[K, 4]`` and their ``labels`` ``[K]``, which are positions in ``classes``.

    Attributes:
        scenes: The scenes, in order.
        simulated: Whether they come from sartorch's simulator.
        band: Which band of each file to read, as for ``sartorch.io.open_image``.
        scale: What the files' values are: ``amplitude``, ``power``, ``db``, or ``auto`` to tell from each.
        unreadable: Its ``reasons`` name the files that were left out, and say why.
        resolution: Metres a pixel, in place of what the files say.
        are_chips: Whether its scenes are chips of targets and of clutter, which cannot show false alarms by area.
    """

    scenes: list[LabelledScene]
    simulated: bool = False
    band: int | str | None = None
    scale: str = "auto"
    unreadable: Unreadable = field(default_factory=Unreadable, repr=False, compare=False)
    resolution: float | None = None
    are_chips: bool = False

    def __len__(self) -> int:
        return len(self.scenes)

    def __iter__(self) -> Iterator[LabelledScene]:
        return iter(self.scenes)

    def __getitem__(self, index: int) -> tuple[Tensor, dict[str, Tensor]]:
        scene = self.scenes[index]
        targets = scene.targets.numbered(self.classes)
        with self.open_scene(scene) as opened:
            image = as_real(as_tensor(polarisations(opened)[0][:, :])).float()[None]
        return image, {"boxes": targets.boxes, "labels": targets.classes}

    @property
    def classes(self) -> list[str]:
        """The names of its targets' classes, sorted."""
        return sorted({name for scene in self.scenes for name in scene.targets.names})

    def _training_set(self, positions: Sequence[int] | None = None) -> TrainingSet:
        """Return the training set of all scenes, or of those at some positions. No scene is read whole."""
        scenes = self if positions is None else replace(self, scenes=[self.scenes[each] for each in positions])
        classes = scenes.classes
        targets = [scene.targets.numbered(classes, oriented=True) for scene in scenes]
        ignored = [scene.ignored.boxes.float() for scene in scenes]
        training = TrainingSet(_Opened(scenes), targets, classes, ignored)
        training.notes = {"band": self.band, "scale": self.scale, "stored_as": None}
        if self.scale != "auto" and (file := scenes.scenes[0].file):
            with suppress(InputError):  # its name alone may give the band
                training.notes["stored_as"] = stored_as(file, Reading(self.band))
        return training

    def where(self, wanted: Callable[[LabelledScene], bool]) -> Self:
        """Return the scenes that ``wanted`` accepts, as a set that is read like this one.

        Args:
            wanted: Takes a ``LabelledScene``, and says whether to keep it.
        """
        return replace(self, scenes=list(filter(wanted, self.scenes)))

    def fingerprint(self) -> str:
        """Return a digest of the names, by which a model knows the data set that it was trained on."""
        return digest([scene.name for scene in self.scenes], FINGERPRINT_DIGITS)

    @contextmanager
    def open(self, scene: LabelledScene) -> Iterator[Any]:
        """Open a scene's first polarisation in a ``with`` block. It has a ``shape``, and two slices index it.

        Args:
            scene: One of the set's scenes. If it is on disk, only the windows that are indexed become amplitude.
        """
        with self._opened(scene) as opened:
            yield polarisations(opened)[0]

    @contextmanager
    def open_scene(self, scene: LabelledScene) -> Iterator[Any]:
        """Open all a scene's polarisations, as ``sartorch.io.open_scene`` does. A scene in memory gives its tensor."""
        with self._opened(scene) as opened:
            if scene.file is not None:
                opened.require_scale()
            yield opened

    def _opened(self, scene: LabelledScene) -> AbstractContextManager[Any]:
        if scene.file is None:
            return nullcontext(scene.image)
        return Scene([scene.file], self.band, scene.scale or self.scale, self.resolution)


@dataclass
class _Opened:
    """An iterable that keeps each scene open until the next is asked for. It allows several passes."""

    scenes: SceneSet

    def __iter__(self) -> Iterator[Any]:
        for scene in track(self.scenes.scenes, "Training scenes"):
            with self.scenes.open_scene(scene) as opened:
                yield opened
