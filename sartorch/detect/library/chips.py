"""The library of chips that a detector or a cascade is given beside its scenes."""

from collections.abc import Iterable, Sequence
from types import SimpleNamespace
from typing import Any

from torch import Tensor

from sartorch.core.batches import is_dataset
from sartorch.core.checks import as_tensor
from sartorch.core.copies import fingerprints
from sartorch.detect.content import middle_of
from sartorch.detect.training_set import TrainingSet, in_memory, training_set
from sartorch.errors import InputError


def with_chips(
    images: Iterable[Any],
    boxes: Iterable[Any] | None,
    labels: Iterable[Sequence[str]] | None,
    outlines: Iterable[Sequence[Any]] | None,
    ignored: Iterable[Any] | None,
    chips: Any,
) -> TrainingSet:
    """Make a training set of the arguments of ``fit``. With ``chips``, the scenes need no boxes."""
    if chips is not None and boxes is None and not is_dataset(images):
        images = images if isinstance(images, Sequence) else list(map(in_memory, images))
        boxes = [[] for _ in images]
    scenes = training_set(images, boxes, labels, outlines, ignored)
    scenes.library = None if chips is None else _as_library(chips)
    return scenes


def _as_library(chips: Any) -> Any:
    """Return a ``ChipSet`` as it is, and plain images as a library of one class."""
    if not hasattr(chips, "images"):
        images = [as_tensor(chip).squeeze(0) for chip in chips]
        chips = SimpleNamespace(images=images, labels=["target"] * len(images))
    if len(chips.labels) == 0 or chips.images[0].dim() != 2:
        raise InputError("chips must be a ChipSet of one band, or a list of images [H, W], with one chip at least.")
    return chips


def sole_class(library: Any) -> str | None:
    """Return the name of a library's only class, which is ``target`` if it has no labels. None if it has several."""
    first, *others = sorted(set(map(str, library.labels)) - {""}) or ["target"]
    return None if others else first


def library_fingerprints(library: Any) -> Tensor:
    """Return the fingerprints by which a model knows the library's targets in a scene."""
    return fingerprints(list(map(middle_of, library.images)))
