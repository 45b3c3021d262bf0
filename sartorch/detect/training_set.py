"""The labelled scenes that a detector learns from."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Subset

from sartorch.core.batches import class_names, is_dataset, samples_of
from sartorch.core.checks import as_tensor
from sartorch.core.runtime.devices import permutation
from sartorch.detect.boxes.geometry import of_polygons
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.content import SceneContent, content_of, in_groups, scene_originals
from sartorch.detect.tiling import MaskedImage, polarisations
from sartorch.errors import InputError


class Example(NamedTuple):
    """One polarisation of one scene."""

    scene: int  #: its position among the scenes
    image: MaskedImage
    targets: Instances


class TrainingSet:
    """Labelled scenes, as ``Detector.learn`` gets them. ``Detector.fit`` makes it from its arguments.

    Iterate over it once. Each example has the position of its ``scene``, an ``image`` for ``Detector.tiles`` and its
    ``targets``. A scene with several polarisations gives an example for each.

    Attributes:
        targets: Each scene's ``Instances``, which are known before any image is read.
        classes: The names of their classes, sorted; none if no labels were given.
        library: The ``chips`` that a ``Cascade`` or a ``LibraryDetector`` was given, or None.
        notes: The band and the scale in which files were read, for the detector to remember.
    """

    def __init__(
        self, images: Iterable[Any], targets: list[Instances], classes: list[str], ignored: list[Tensor] | None = None
    ) -> None:
        if ignored is not None and len(ignored) != len(targets):
            raise InputError(
                "The ignored boxes do not match the scenes. Give one set for each scene, even if it is empty."
            )
        self.targets = targets
        self.classes = classes
        self.library: Any = None
        self.notes: dict[str, Any] = {}
        self._images = images
        self._ignored = ignored or [each.boxes[:0] for each in targets]
        self._levels: list[Tensor] = []  # of the images so far
        self._contents: list[SceneContent] = []  # of the scenes so far

    def __iter__(self) -> Iterator[Example]:
        count = 0
        for count, scene in enumerate(self._images, 1):
            if count > len(self.targets):
                break
            targets = self.targets[count - 1]
            ignored = self._ignored[count - 1]
            if len(self._contents) < count:
                self._contents.append(content_of(scene, targets.boxes))
            for pixels in polarisations(scene):
                image = MaskedImage(pixels)
                if len(ignored):
                    image = MaskedImage(pixels, IgnoreMask(image.shape, ignored, targets.boxes))
                self._levels.append(image.level)
                yield Example(count - 1, image, targets)
        if count != len(self.targets):
            raise InputError(
                f"The scenes and the {len(self.targets)} sets of boxes differ in number. Give one set for each scene."
            )

    def repeatable(self) -> None:
        """Allow several passes. Images that come from an iterator are read into memory for that."""
        if isinstance(self._images, Iterator):
            self._images = [in_memory(scene) for scene in self._images]

    def of(self, scenes: Sequence[int], with_classes: bool = True) -> "TrainingSet":
        """Return the subset of the scenes at these rising positions. Without classes, all targets are of one."""
        wanted = set(scenes)
        images = (image for index, image in enumerate(self._images) if index in wanted)
        targets = [self.targets[index] for index in scenes]
        if not with_classes:
            targets = [each.replace(classes=torch.zeros_like(each.classes)) for each in targets]
        classes = self.classes if with_classes else []
        subset = TrainingSet(images, targets, classes, [self._ignored[index] for index in scenes])
        subset._contents = [content for index, content in enumerate(self._contents) if index in wanted]
        return subset

    def contents(self) -> list[SceneContent]:
        """Return what tells each scene from any other. Those of an iterator are known only once it has given them."""
        if not self._contents and not isinstance(self._images, Iterator):
            pairs = zip(self._images, self.targets, strict=False)
            self._contents = [content_of(scene, targets.boxes) for scene, targets in pairs]
        return self._contents

    def shuffled_groups(self, seed: int) -> list[list[int]]:
        """Return the scenes' positions in a seeded order. Copies share a list, which a fold has to keep whole."""
        everyone = range(len(self.targets))
        originals = scene_originals(self._contents) if len(self.contents()) == len(everyone) else everyone
        return in_groups(permutation(len(everyone), seed).tolist(), originals)

    def has_boxes(self) -> bool:
        """Return whether any scene has a box."""
        return any(len(each) for each in self.targets)

    def with_targets(self, find: Callable[[Any], Instances]) -> "TrainingSet":
        """Return the same scenes and library, with what ``find`` gives for each scene as its targets, of one class."""
        targets = [Instances(found.boxes, oriented=found.oriented) for found in map(find, self._images)]
        labelled = TrainingSet(self._images, targets, [], self._ignored)
        labelled.library = self.library
        return labelled

    def boxes(self) -> Tensor:
        """Return the boxes ``[K, 4]`` of all the scenes."""
        return torch.cat([each.boxes for each in self.targets])

    def validation_scenes(self, fraction: float, seed: int) -> list[int]:
        """Choose about ``fraction`` of the scenes to set a threshold on, or none if they have too few targets.

        A threshold from under 20 targets is chance. To reach them, a small set gives up to three times that share.
        """
        groups = self.shuffled_groups(seed)
        counts = [sum(len(self.targets[scene]) for scene in group) for group in groups]
        most = min(round(3 * fraction * len(groups)), len(groups) - 1)
        for taken in range(int(fraction * len(groups)), most + 1):
            if 20 <= sum(counts[:taken]) < sum(counts):
                return [scene for group in groups[:taken] for scene in group]
        return []


def training_set(
    images: Iterable[Any],
    boxes: Iterable[Any] | None,
    labels: Iterable[Sequence[str]] | None,
    polygons: Iterable[Sequence[Any]] | None,
    ignored: Iterable[Any] | None,
) -> TrainingSet:
    """Check the arguments of ``Detector.fit``, and make a training set of them."""
    if boxes is None:
        if not is_dataset(images) or not (labels is polygons is ignored is None):
            raise InputError("fit needs the boxes of each scene, or else a Dataset of scenes and their targets alone.")
        return _of_dataset(images)
    targets = list(map(_as_targets, boxes))
    if polygons is not None:
        pairs = zip(targets, _one_a_box("outlines", polygons, targets), strict=True)
        targets = [each.replace(oriented=of_polygons(own)) for each, own in pairs]
    classes = []
    if labels is not None:
        names = [list(map(str, own)) for own in _one_a_box("labels", labels, targets)]
        classes = sorted({name for own in names for name in own})
        numbers = [torch.tensor(list(map(classes.index, own)), dtype=torch.long, device="cpu") for own in names]
        targets = [each.replace(classes=own) for each, own in zip(targets, numbers, strict=True)]
    return TrainingSet(images, targets, classes, None if ignored is None else list(map(_as_boxes, ignored)))


def _of_dataset(dataset: Any) -> TrainingSet:
    """Make a training set of a Dataset of scenes with their boxes, or with torchvision's dicts of targets."""
    whole, positions = (dataset.dataset, dataset.indices) if isinstance(dataset, Subset) else (dataset, None)
    if hasattr(whole, "_training_set"):  # a SceneSet
        return whole._training_set(positions)
    targets = [_targets_of(dataset[position]) for position in range(len(dataset))]
    labels = None
    if all("labels" in each for each in targets):
        names = dict(enumerate(class_names(dataset) or []))
        labels = [[names.get(label, label) for label in np.asarray(each["labels"]).tolist()] for each in targets]
    return training_set(samples_of(dataset, finite=False), [each["boxes"] for each in targets], labels, None, None)


def _targets_of(item: Any) -> Mapping[str, Any]:
    targets = item[1] if isinstance(item, tuple | list) and len(item) > 1 else {}
    targets = targets if isinstance(targets, Mapping) else {"boxes": targets}
    if "boxes" not in targets:
        raise InputError('Each item of the Dataset must be a scene and its boxes, or a scene and {"boxes": ...}.')
    return targets


def _as_targets(given: Any) -> Instances:
    """Convert one scene's boxes or instances to float32 ``Instances``."""
    if isinstance(given, Instances):
        return Instances(given.boxes.float(), classes=given.classes, oriented=given.oriented.float())
    return Instances(_as_boxes(given))


def _as_boxes(values: Any) -> Tensor:
    return as_tensor(values).float().reshape(-1, 4)


def in_memory(scene: Any) -> Any:
    """Copy a scene's pixels and resolution into memory, so that they outlive its open file."""
    if not hasattr(scene, "polarisations") and not hasattr(scene, "metadata"):
        return scene
    copies = []
    for image in polarisations(scene):
        copies.append(image[:, :])
        copies[-1].metadata = image.metadata
    return SimpleNamespace(polarisations=copies)


def _one_a_box(name: str, values: Iterable[Sequence[Any]], targets: list[Instances]) -> list[list[Any]]:
    listed = [list(each) for each in values]
    if [len(each) for each in listed] != [len(each) for each in targets]:
        raise InputError(f"The {name} do not match the boxes. Give a list for each scene, with an item for each box.")
    return listed


class IgnoreMask:
    """A mask for training, read in windows: the ``ignored`` boxes, but for the ``targets`` that lie in them."""

    _is_windowed = True

    def __init__(self, shape: Any, ignored: Tensor, targets: Tensor) -> None:
        self.shape = tuple(shape)
        self.layers = [(_whole_pixels(ignored), True), (_whole_pixels(targets), False)]

    def __getitem__(self, window: tuple[slice, slice]) -> Tensor:
        rows, columns = window
        masked = torch.zeros(rows.stop - rows.start, columns.stop - columns.start, dtype=torch.bool, device="cpu")
        for boxes, value in self.layers:
            corner = boxes.new_tensor([columns.start, rows.start] * 2)
            within = (boxes - corner).clamp_min(0).minimum(boxes.new_tensor(masked.shape[::-1] * 2))
            for left, top, right, bottom in within[(within[:, 2:] > within[:, :2]).all(1)].tolist():
                masked[top:bottom, left:right] = value
        return masked


def _whole_pixels(boxes: Tensor) -> Tensor:
    return torch.cat([boxes[:, :2].floor(), boxes[:, 2:].ceil()], 1).long().cpu()
