"""What a network is trained for. The training loop knows of the data and the loss through an ``Objective`` alone."""

import math
import multiprocessing
import random
import signal
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

from sartorch.core.batches import LazySamples
from sartorch.core.groups import group_holdout
from sartorch.core.origin import bytes_of
from sartorch.core.runtime.devices import generator, permutation
from sartorch.core.runtime.threads import cores
from sartorch.core.validation import rank_in_class

Augment = Callable[[Tensor, torch.Generator | None], Tensor]

T = TypeVar("T")
_MOST_CPU_WORKERS = 4  # that cut batches for a training on the CPU
_MOST_GPU_WORKERS = 12  # a GPU takes a batch several times as fast as a worker makes one


class Share(NamedTuple):
    """Which of the processes that train together this one is."""

    rank: int
    processes: int

    def of(self, batch: Tensor) -> Tensor:
        """Return the rows of a whole batch that fall to this process."""
        return batch[self.rank :: self.processes]


class Validation(NamedTuple):
    """A network's results on one batch of held-out samples."""

    loss: Tensor  #: the mean over the batch; it decides when training stops, and which epoch is kept
    figure: Tensor  #: another mean, such as the accuracy, which is only recorded
    samples: int  #: the batch's weight in the epoch's means


class Objective(ABC):
    """Batches and a loss, for ``Trainer.minimise``.

    The loop asks for one step at a time and never sees a batch, so an objective may keep its samples in memory or read
    them from disk as they are wanted. It is pickled for each process that trains: hold paths, not open files.

    Args:
        training_steps: Steps in an epoch.
        validation_steps: Held-out batches. With 0, ``validate`` is never called.
        device: Where to train.
        dtype: The precision to train in, float32 or float64.
    """

    def __init__(self, training_steps: int, validation_steps: int, device: torch.device, dtype: torch.dtype) -> None:
        self.training_steps = training_steps
        self.validation_steps = validation_steps
        self.device = device
        self.dtype = dtype

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Return the objective itself. Weight averaging copies all that is trained, and must not copy the samples."""
        return self

    def move_to(self, device: torch.device) -> None:
        """Make batches on ``device`` from now on. Each process calls this before its first step."""
        self.device = device

    def prepare(self, seeds: Sequence[int], share: Share) -> None:  # noqa: B027 - it need not be written
        """Take the seeds of the next steps' generators, to make their batches ahead. With none, training ends."""

    @abstractmethod
    def training_loss(self, network: nn.Module, epoch: int, step: int, rng: torch.Generator, share: Share) -> Tensor:
        """Return the loss of this process's ``share`` of one batch.

        The processes' gradients are averaged, so the mean of their losses must be the whole batch's. The batch must
        depend on ``epoch``, ``step`` and ``rng`` alone; ``rng`` is seeded anew for each step, alike in every process.
        Then a run that was resumed, or shared among processes, gives the weights of one that was not.
        """

    def validate(self, network: nn.Module, step: int) -> Validation:
        """Test ``network`` on the whole of held-out batch number ``step``, with nothing drawn at random."""
        raise NotImplementedError

    @abstractmethod
    def fingerprint(self) -> Iterable[bytes | memoryview]:
        """Return bytes that tell this objective from any other. Their digest goes into the checkpoint's name.

        They should be of inputs, not of results: a GPU rounds those differently in each run.
        """

    def sample_summary(self) -> Tensor:
        """Return a few numbers that sum up computed samples, which the fingerprint leaves out. By default, none.

        A checkpoint is resumed only if its own are the same within a percent.
        """
        return torch.zeros(0, device="cpu")


def seed_from(*numbers: int) -> int:
    """Return one seed for several numbers, such as a seed and an epoch. It is the same in every process."""
    return hash(numbers) % 2**63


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

    def sample_summary(self) -> Tensor:
        """Return a fixed random mixture of the samples. Of those that have to be read, the first stand for all."""
        x = self.x if isinstance(self.x, Tensor) else self.x[:64]
        mixture = torch.randn(len(x), generator=generator(0), device="cpu").to(x)
        return torch.tensordot(mixture, x, 1).cpu()

    def _batches(self, epoch: int) -> tuple[Tensor, ...]:
        """Return the training samples in this epoch's order, cut into batches of nearly equal size."""
        if epoch not in self._batches_of_epoch:
            order = permutation(len(self.training_samples), seed_from(self.seed, epoch), self.device)
            self._batches_of_epoch = {epoch: self.training_samples[order].tensor_split(self.training_steps)}
        return self._batches_of_epoch[epoch]

    def _prepared(self, indices: Tensor, rng: torch.Generator | None) -> tuple[Tensor, Tensor]:
        x = self.x[indices]
        if self.augment is not None:
            x = self.augment(x, rng)
        return x, self.y[indices]


class CropsAhead(Objective, Generic[T]):
    """An objective whose batches are cut on the CPU. Where there are cores to spare, workers cut them ahead."""

    _ahead: Iterator[T] | None = None

    @abstractmethod
    def cut(self, draws: random.Random, share: Share) -> T:
        """Cut this process's share of a batch. Every process draws the whole batch, and reads only its share."""

    @abstractmethod
    def loss(self, network: nn.Module, batch: T, share: Share) -> Tensor:
        """Return the loss of a batch that ``cut`` made."""

    def batch(self, rng: torch.Generator, share: Share) -> T:
        """Cut the batch of the step that has this generator."""
        return self.cut(random.Random(int(torch.randint(2**62, (), generator=rng, device="cpu"))), share)

    def prepare(self, seeds: Sequence[int], share: Share) -> None:
        self._ahead = None
        if seeds and (workers := worker_count(self.device, share.processes)):
            self._ahead = made_ahead(partial(self.batch, share=share), seeds, workers, pin=self.device.type == "cuda")

    def training_loss(self, network: nn.Module, epoch: int, step: int, rng: torch.Generator, share: Share) -> Tensor:
        return self.loss(network, self.batch(rng, share) if self._ahead is None else next(self._ahead), share)


def worker_count(device: torch.device, processes: int) -> int:
    """Return how many workers cut batches.

    There are none where they would take the cores that train, or could not be forked: a script need not guard its main.
    """
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return 0
    own_cores = cores() // processes
    if device.type == "cpu":
        return min(_MOST_CPU_WORKERS, own_cores // 8)
    return min(_MOST_GPU_WORKERS, max(1, own_cores - 2))  # one core launches the GPU's work, and one pins the batches


def made_ahead(make: Callable[[torch.Generator], T], seeds: Any, workers: int, pin: bool) -> Iterator[T]:
    """Iterate over what ``make`` gives with a generator of each seed. The workers end with the iterator."""
    loader = DataLoader(
        seeds,
        batch_size=None,
        collate_fn=lambda seed: make(generator(seed)),  # type: ignore[arg-type]
        num_workers=workers,
        pin_memory=pin,
        multiprocessing_context="fork",
        worker_init_fn=_leave_signals_to_the_parent,
        generator=generator(0),  # or it would draw from the global one
    )
    return iter(loader)


def _leave_signals_to_the_parent(worker: int) -> None:
    """Ignore signals in a worker: a scheduler signals the whole job, and training must first finish its step."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
