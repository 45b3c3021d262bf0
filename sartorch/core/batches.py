"""Samples as users hold them, in memory or in a ``Dataset``, and the batches of one shape that are made of them."""

import io
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from multiprocessing.reduction import ForkingPickler
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset

from sartorch.core.checks import as_real, as_tensor, is_finite, require_finite, sum_is_finite
from sartorch.core.transfer import tensor_on
from sartorch.errors import InputError

T = TypeVar("T", bound=type)

#: One batch ``[N, ...]``, or ``N`` samples whose shapes may differ.
Samples = Tensor | Sequence[Tensor]


def sent_by_value(kind: T) -> T:
    """Have a class's tensors copied to other processes. Torch would hand over each as an open file of its own."""
    ForkingPickler.register(kind, _as_bytes)
    return kind


def _as_bytes(value: Any) -> tuple[Any, ...]:
    buffer = io.BytesIO()
    torch.save(value, buffer)  # which keeps one copy of memory that tensors share
    return _from_bytes, (buffer.getvalue(),)


def _from_bytes(content: bytes) -> Any:
    return torch.load(io.BytesIO(content), weights_only=False)  # they come from the parent process


class LazyList(Sequence[Tensor]):
    """Samples that are read anew each time. A slice of them is a list."""

    def __init__(self, read: Callable[[int], Tensor], length: int) -> None:
        self.read = read
        self.length = length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Tensor]:
        return map(self.read, range(self.length))

    def __getitem__(self, index: Any) -> Any:
        wanted = range(self.length)[index]
        return list(map(self.read, wanted)) if isinstance(wanted, range) else self.read(wanted)


@sent_by_value
class LazySamples:
    """Stands for a tensor ``[N, ...]`` that is never whole. Indexing reads a batch, and puts it through some steps.

    Args:
        samples: ``N`` samples, of any sizes that the steps bring to one.
        device: Where the batches go.
        steps: Fitted ones on that device, or None.
        azimuth: ``[N]``, for those steps.
        phase: Keep complex samples so.
    """

    def __init__(
        self, samples: Samples, device: torch.device, steps: Any, azimuth: Tensor | None, phase: bool = False
    ) -> None:
        self.samples = samples
        self.device = device
        self.steps = steps
        self.azimuth = azimuth
        self.phase = phase
        first = self._prepared([samples[0]], [0])
        self.dtype = first.dtype
        self.shape = torch.Size([len(samples), *first.shape[1:]])

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: slice | Tensor) -> Tensor:
        positions = list(range(len(self))[index]) if isinstance(index, slice) else index.tolist()
        samples = [self.samples[position] for position in positions]
        if len({sample.shape for sample in samples}) == 1:
            batch = self._prepared(samples, positions)
        else:
            batch = joined_batches([self._prepared([each], [at]) for each, at in zip(samples, positions, strict=True)])
        require_one_size(self.shape, batch.shape)
        return batch.to(self.dtype)

    def to(self, device: torch.device) -> "LazySamples":
        """Return the same samples, in batches on another device."""
        return LazySamples(self.samples, device, self.steps and self.steps.to(device), self.azimuth, self.phase)

    def _prepared(self, samples: list[Tensor], positions: list[int]) -> Tensor:
        typed = [each if self.phase and each.is_complex() else as_real(each) for each in samples]
        batch = torch.stack(typed).to(self.device)
        if self.steps is None:
            return batch
        with torch.no_grad():
            return self.steps(batch, None if self.azimuth is None else self.azimuth[positions].to(self.device))


def require_one_size(shape: Sequence[int], other: Sequence[int]) -> None:
    """Refuse two batches whose samples differ in shape."""
    if list(shape[1:-2]) != list(other[1:-2]):
        raise InputError(f"The chips differ in channels ({list(shape[1:])} and {list(other[1:])}). Give all the same.")
    if list(shape[1:]) != list(other[1:]):
        raise InputError(
            f"The chips differ in size ({list(shape[1:])} and {list(other[1:])}). Start the pipeline with CenterCrop."
        )


def joined_batches(batches: Sequence[Tensor]) -> Tensor:
    """Concatenate batches, and refuse samples that differ in shape."""
    for batch in batches:
        require_one_size(batches[0].shape, batch.shape)
    if len({batch.dtype for batch in batches}) > 1:
        batches = [as_real(batch) for batch in batches]
    return batches[0] if len(batches) == 1 else torch.cat(list(batches))


def is_dataset(value: Any) -> bool:
    """Tell whether the value is a map-style ``Dataset``. One that cannot be indexed is refused."""
    if isinstance(value, DataLoader):
        raise InputError("A detector makes its own batches. Give the DataLoader's dataset in its place.")
    if isinstance(value, IterableDataset) or (isinstance(value, Dataset) and not hasattr(value, "__len__")):
        raise InputError(
            f"{type(value).__name__} cannot be shuffled. Give a Dataset with __len__ and __getitem__ or, to a step, a "
            "DataLoader over this one."
        )
    return isinstance(value, Dataset)


def samples_of(dataset: Any, finite: bool = True) -> LazyList:
    """Return the inputs of a ``Dataset``. Each of its items is a sample, or a tuple that starts with one."""
    return LazyList(partial(_sample_at, dataset, finite), len(dataset))


def _sample_at(dataset: Any, finite: bool, position: int) -> Tensor:
    item = dataset[position]
    return _as_sample(item[0] if isinstance(item, tuple | list) else item, position, finite, is_image=True)


def _as_sample(value: Any, position: int, finite: bool, is_image: bool) -> Tensor:
    sample = as_tensor(value).detach()
    if finite and not is_finite(sample):
        raise InputError(f"The chip at index {position} holds NaN or infinite values. Leave it out, or fill them.")
    return sample[0] if is_image and sample.dim() == 3 and len(sample) == 1 else sample


def fit_arguments(x: Any, y: Any, azimuth: Any, groups: Any = None) -> tuple[Any, Any, Any, Any]:
    """Return the arguments of ``fit``. A ``Dataset`` gives its samples, and its own of the others where none came."""
    if not is_dataset(x):
        return x, y, azimuth, groups
    if len(x) == 0:
        raise InputError(f"The {type(x).__name__} is empty. Give one with samples.")
    azimuth = column(x, "azimuth") if azimuth is None else azimuth
    groups = column(x, "groups") if groups is None else groups
    return samples_of(x), _labels(x) if y is None else y, azimuth, groups


#: The notes in which a model keeps how its training files were read. See ``sartorch.io.learnt``.
READING_NOTES = ("band", "scale", "stored_as", "looks_like_power")


def reading_notes(dataset: Any) -> dict[str, Any]:
    """Return the ``READING_NOTES`` of a chip set, a part of one, or their loader. Any other data has none."""
    if isinstance(dataset, Subset | DataLoader):
        return reading_notes(dataset.dataset)
    return dataset._reading_notes() if hasattr(dataset, "_reading_notes") else {}


def read_for(model: Any, dataset: Any) -> Any:
    """Return a chip set, or a part of one, in the model's band and on its scale. Any other data stays as it is."""
    if isinstance(dataset, Subset):
        return Subset(read_for(model, dataset.dataset), dataset.indices) if type(dataset) is Subset else dataset
    return dataset._read_for(model) if hasattr(dataset, "_read_for") else dataset


def class_names(dataset: Any) -> list[str] | None:
    """Return the names of a data set's numbered labels, if it has them as torchvision's data sets do."""
    return class_names(dataset.dataset) if isinstance(dataset, Subset) else getattr(dataset, "classes", None)


def _labels(dataset: Any) -> list[Any] | None:
    """Read the labels from the items, since a transform may have changed the listed ones. A chip set knows its own."""
    if (known := column(dataset, "_own_labels")) is not None:
        return known
    first = dataset[0]
    if not isinstance(first, tuple | list) or len(first) < 2:
        return None
    labels = [dataset[position][1] for position in range(len(dataset))]
    return named([label.tolist() if hasattr(label, "tolist") else label for label in labels], class_names(dataset))


def named(labels: list[Any], names: list[str] | None) -> list[Any]:
    """Give labels that are positions among ``names`` their names. The position -1 stands for none, and becomes ""."""
    if names and all(isinstance(label, int) and -1 <= label < len(names) for label in labels):
        return [names[label] if label >= 0 else "" for label in labels]
    return labels


def column(dataset: Any, name: str) -> list[Any] | None:
    """Return a data set's attribute of this name, if that has a value for each sample."""
    if isinstance(dataset, Subset):
        whole = column(dataset.dataset, name)
        return None if whole is None else [whole[position] for position in dataset.indices]
    values: Any = getattr(dataset, name, None)
    if not hasattr(values, "__len__") or len(values) != len(dataset):
        return None
    return values.tolist() if hasattr(values, "tolist") else list(values)


def as_samples(x: Any, images: bool = False) -> Samples:
    """Return a batch as one tensor, or as a list of tensors if it came as a list. NaN and infinity are refused.

    ``images`` that come as ``[1, H, W]`` lose their channel. Those of a ``Dataset`` are read when they are wanted.
    """
    if isinstance(x, LazyList):
        return x
    if is_dataset(x):
        return samples_of(x)
    if not isinstance(x, list | tuple):
        batch = as_tensor(x).detach()
        if batch.dim() == 0:
            raise InputError("Pipeline expects a batch [N, ...], got a single number.")
        require_finite(batch, "The input")
        return batch[:, 0] if images and batch.dim() == 4 and batch.shape[1] == 1 else batch
    chips = [as_tensor(chip).detach() for chip in x]
    # The sums show that all are finite with one wait for a GPU, and not one for each chip.
    sums = [chip.sum() for chip in chips if chip.is_floating_point() or chip.is_complex()]
    are_finite = len({each.device for each in sums}) == 1 and sum_is_finite(torch.stack(sums))
    return [_as_sample(chip, index, not are_finite, images) for index, chip in enumerate(chips)]


def given_shape(x: Any) -> list[int]:
    """Return the shape of a batch as the user holds it, going by the first of a list. A ``Dataset`` has none."""
    if isinstance(x, list | tuple) and x:
        return [len(x), *np.shape(x[0])]
    return list(getattr(x, "shape", []))


def samples_at(chips: Samples, positions: list[int]) -> Samples:
    """Return some of the samples, in the same form. Those that are read when wanted stay so."""
    if isinstance(chips, Tensor):
        return chips[tensor_on(chips.device, positions, torch.long)]
    if isinstance(chips, LazyList):
        return LazyList(lambda index: chips[positions[index]], len(positions))
    return [chips[position] for position in positions]


def plan_batches(chips: Samples, batch_size: Callable[[Tensor], int]) -> list[list[int]]:
    """Return the indices of each batch. ``batch_size`` says, for a batch of one, how many such samples go together."""
    by_shape = defaultdict(list)
    if isinstance(chips, Tensor):  # taking it apart would cost as long as a GPU's work on it
        by_shape[chips.shape[1:]] = list(range(len(chips)))
    else:
        for index, chip in enumerate(chips):
            by_shape[chip.shape].append(index)
    batches = []
    for alike in by_shape.values():
        size = batch_size(chips[alike[0]][None])
        batches += [alike[start : start + size] for start in range(0, len(alike), size)]
    return batches


def take_batch(chips: Samples, indices: list[int]) -> Tensor:
    """Gather one of the batches of ``plan_batches`` into a tensor."""
    if isinstance(chips, Tensor):  # all have one shape, so the indices are a run and need no copy
        return chips[indices[0] : indices[-1] + 1]
    return joined_batches([chips[index][None] for index in indices])
