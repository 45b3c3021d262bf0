"""Samples that are read when they are wanted: those of a torch ``Dataset``, and those that do not fit in memory."""

import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from multiprocessing.reduction import ForkingPickler
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset

from sartorch.core.checks import as_real, as_tensor, is_finite
from sartorch.errors import InputError

T = TypeVar("T", bound=type)


def sent_by_value(kind: T) -> T:
    """For a class that holds many tensors. Torch would hand each to another process as an open file of its own."""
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
        self,
        samples: Tensor | Sequence[Tensor],
        device: torch.device,
        steps: Any = None,
        azimuth: Tensor | None = None,
        phase: bool = False,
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
            parts = [self._prepared(samples, positions)]
        else:
            parts = [self._prepared([sample], [at]) for sample, at in zip(samples, positions, strict=True)]
        for part in parts:
            require_one_size(self.shape, part.shape)
        return torch.cat(parts).to(self.dtype)

    def to(self, device: torch.device) -> "LazySamples":
        """The same samples, in batches on another device."""
        return LazySamples(self.samples, device, self.steps and self.steps.to(device), self.azimuth, self.phase)

    def _prepared(self, samples: list[Tensor], positions: list[int]) -> Tensor:
        batch = torch.stack([each if self.phase and each.is_complex() else as_real(each) for each in samples]).to(
            self.device
        )
        if self.steps is None:
            return batch
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):  # as when the model is used
            return self.steps(batch, None if self.azimuth is None else self.azimuth[positions].to(self.device))


def require_one_size(shape: Sequence[int], other: Sequence[int]) -> None:
    """Refuse two batches whose samples differ in shape."""
    if list(shape[1:-2]) != list(other[1:-2]):
        raise InputError(f"The chips differ in channels ({list(shape[1:])} and {list(other[1:])}). Give all the same.")
    if list(shape[1:]) != list(other[1:]):
        raise InputError(
            f"The chips differ in size ({list(shape[1:])} and {list(other[1:])}). Start the pipeline with CenterCrop."
        )


def is_dataset(value: Any) -> bool:
    """Whether it is a map-style ``Dataset``. One that cannot be indexed is refused."""
    if isinstance(value, DataLoader):
        raise InputError("sartorch makes its own batches. Give the DataLoader's dataset in its place.")
    if isinstance(value, IterableDataset) or (isinstance(value, Dataset) and not hasattr(value, "__len__")):
        raise InputError(f"{type(value).__name__} cannot be shuffled. Give a Dataset with __len__ and __getitem__.")
    return isinstance(value, Dataset)


def samples_of(dataset: Any, finite: bool = True) -> LazyList:
    """The inputs of a ``Dataset``. Each of its items is a sample, or a tuple that starts with one."""
    return LazyList(partial(_sample_at, dataset, finite), len(dataset))


def _sample_at(dataset: Any, finite: bool, position: int) -> Tensor:
    item = dataset[position]
    sample = as_tensor(item[0] if isinstance(item, tuple | list) else item).detach()
    if finite and not is_finite(sample):
        raise InputError(f"The chip at index {position} holds NaN or infinite values. Leave it out, or fill them.")
    return sample[0] if sample.dim() == 3 and len(sample) == 1 else sample


def fit_arguments(dataset: Any, y: Any, azimuth: Any, groups: Any) -> tuple[LazyList, Any, Any, Any]:
    """A ``Dataset``'s samples, and its own labels, azimuths and groups where ``fit`` was given none."""
    if len(dataset) == 0:
        raise InputError(f"The {type(dataset).__name__} is empty. Give one with samples.")
    y = _labels(dataset) if y is None else y
    azimuth = column(dataset, "azimuth") if azimuth is None else azimuth
    groups = column(dataset, "groups") if groups is None else groups
    return samples_of(dataset), y, azimuth, groups


def class_names(dataset: Any) -> list[str] | None:
    """What its labels' numbers stand for, if it says so as torchvision's data sets do."""
    return class_names(dataset.dataset) if isinstance(dataset, Subset) else getattr(dataset, "classes", None)


def _labels(dataset: Any) -> list[Any] | None:
    """From its items, since a transform may have changed those that it lists. A chip set's need no reading."""
    if (known := column(dataset, "_own_labels")) is not None:
        return known
    first = dataset[0]
    if not isinstance(first, tuple | list) or len(first) < 2:
        return None
    labels = [dataset[position][1] for position in range(len(dataset))]
    labels = [label.tolist() if hasattr(label, "tolist") else label for label in labels]
    names = class_names(dataset)
    if names is not None and all(isinstance(label, int) and 0 <= label < len(names) for label in labels):
        return [names[label] for label in labels]
    return labels


def column(dataset: Any, name: str) -> list[Any] | None:
    """The attribute of this name, if it has a value for each sample."""
    if isinstance(dataset, Subset):
        whole = column(dataset.dataset, name)
        return None if whole is None else [whole[position] for position in dataset.indices]
    values: Any = getattr(dataset, name, None)
    if not hasattr(values, "__len__") or len(values) != len(dataset):
        return None
    return values.tolist() if hasattr(values, "tolist") else list(values)
