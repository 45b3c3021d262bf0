"""The cross-entropy objective of a classifier."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from sartorch.core.batches import LazySamples
from sartorch.core.groups import group_holdout
from sartorch.core.origin import bytes_of
from sartorch.core.runtime.devices import generator, permutation
from sartorch.core.validation import rank_in_class
from sartorch.nn.objective import Objective, Share, Validation, seed_from

Augment = Callable[[Tensor, torch.Generator | None], Tensor]


class CrossEntropy(Objective):
    """Classification of samples that are on the device, or are read as wanted. It is validated by accuracy.

    Args:
        x: The samples ``[N, ...]``.
        y: Their classes, numbered from 0.
        batch_size: The most samples in a step, over all processes together.
        validation_fraction: The share of each class that is held out.
        seed: For drawing those, and for each epoch's order.
        augment: Prepares each batch. It gets no generator for validation.
        groups: If given, each is held out whole or not at all.
        origin: Stands for ``x`` in the fingerprint, where that was computed from other data.
        label_smoothing: Of the training loss.
    """

    def __init__(
        self,
        x: Tensor | LazySamples,
        y: Tensor,
        batch_size: int,
        validation_fraction: float,
        seed: int,
        augment: Augment | None,
        groups: Tensor | None = None,
        origin: bytes | None = None,
        label_smoothing: float = 0.0,
    ) -> None:
        order = permutation(len(x), seed, x.device)
        held_of_class = (validation_fraction * y.bincount()).long()
        if groups is None:
            held = rank_in_class(y[order]) < held_of_class[y[order]]
        else:
            held = group_holdout(y, groups, held_of_class, order)[order]
        self.training_samples = order[~held]
        self.validation_samples = order[held]
        super().__init__(
            training_steps=math.ceil(len(self.training_samples) / batch_size),
            validation_steps=math.ceil(len(self.validation_samples) / batch_size),
            device=x.device,
            dtype=x.dtype,
        )
        self.x = x
        self.y = y
        self.seed = seed
        self.augment = augment
        self.groups = groups
        self.origin = origin
        self.label_smoothing = label_smoothing
        self._batches_of_epoch: dict[int, tuple[Tensor, ...]] = {}  # of the latest epoch only

    def move_to(self, device: torch.device) -> None:
        super().move_to(device)
        self.x = self.x.to(device)
        self.y = self.y.to(device)
        self.training_samples = self.training_samples.to(device)
        self.validation_samples = self.validation_samples.to(device)
        self._batches_of_epoch = {}

    def training_loss(self, network: nn.Module, epoch: int, step: int, rng: torch.Generator, share: Share) -> Tensor:
        # Every process augments the whole batch, so that a sample's draws do not depend on how many there are.
        x, y = self._prepared(self._batches(epoch)[step], rng)
        total = cross_entropy(network(share.of(x)), share.of(y), reduction="sum", label_smoothing=self.label_smoothing)
        return total * (share.processes / len(x))

    def validate(self, network: nn.Module, step: int) -> Validation:
        indices = self.validation_samples.tensor_split(self.validation_steps)[step]
        x, y = self._prepared(indices, None)
        logits = network(x)
        accuracy = (logits.argmax(1) == y).float().mean()
        return Validation(cross_entropy(logits, y), accuracy, len(x))

    def fingerprint(self) -> Iterator[bytes | memoryview]:
        if self.origin is None:
            yield from (bytes_of(self.x[start : start + 256]) for start in range(0, len(self.x), 256))
        else:
            yield self.origin
        yield bytes_of(self.y)
        if self.augment is not None:
            yield getattr(self.augment, "__qualname__", type(self.augment).__name__).encode()
        if self.groups is not None:
            yield bytes_of(self.groups)
        if self.label_smoothing:
            yield repr(self.label_smoothing).encode()

    def sketch(self) -> Tensor:
        """A fixed random mixture of the samples. Of those that have to be read, the first stand for all."""
        x = self.x if isinstance(self.x, Tensor) else self.x[:64]
        mixture = torch.randn(len(x), generator=generator(0), device="cpu").to(x)
        return torch.tensordot(mixture, x, 1).cpu()

    def _batches(self, epoch: int) -> tuple[Tensor, ...]:
        """The training samples in this epoch's order, cut into batches of nearly equal size."""
        if epoch not in self._batches_of_epoch:
            order = permutation(len(self.training_samples), seed_from(self.seed, epoch), self.device)
            self._batches_of_epoch = {epoch: self.training_samples[order].tensor_split(self.training_steps)}
        return self._batches_of_epoch[epoch]

    def _prepared(self, indices: Tensor, rng: torch.Generator | None) -> tuple[Tensor, Tensor]:
        x = self.x[indices]
        if self.augment is not None:
            x = self.augment(x, rng)
        return x, self.y[indices]
