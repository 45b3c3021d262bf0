"""What a network is trained for. The training loop knows of the data and the loss through this alone."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn


class Share(NamedTuple):
    """Which of the processes that train together this one is."""

    rank: int
    processes: int

    def of(self, batch: Tensor) -> Tensor:
        """The rows of a whole batch that fall to this process."""
        return batch[self.rank :: self.processes]


class Validation(NamedTuple):
    """How a network did on one batch of held-out samples."""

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

    def move_to(self, device: torch.device) -> None:
        """Make batches on ``device`` from now on. Each process calls this before its first step."""
        self.device = device

    def prepare(self, seeds: Sequence[int], share: Share) -> None:  # noqa: B027 - it need not be written
        """Learn the seeds of the next steps' generators, to make their batches ahead. With none, training has ended."""

    @abstractmethod
    def training_loss(self, network: nn.Module, epoch: int, step: int, rng: torch.Generator, share: Share) -> Tensor:
        """The loss of this process's ``share`` of one batch.

        The processes' gradients are averaged, so the mean of their losses must be the whole batch's. The batch must
        depend on ``epoch``, ``step`` and ``rng`` alone; ``rng`` is seeded anew for each step, alike in every process.
        Then a run that was resumed, or shared among processes, gives the weights of one that was not.
        """

    def validate(self, network: nn.Module, step: int) -> Validation:
        """Test ``network`` on the whole of held-out batch number ``step``, with nothing drawn at random."""
        raise NotImplementedError

    @abstractmethod
    def fingerprint(self) -> Iterable[bytes | memoryview]:
        """Bytes that tell this objective from any other. Their digest goes into the checkpoint's name.

        They should be of inputs, not of results: a GPU rounds those differently in each run.
        """

    def sketch(self) -> Tensor | None:
        """A few numbers that sum up results which the fingerprint leaves out.

        A checkpoint is resumed only if its own are the same within a percent.
        """
        return None


def seed_from(*numbers: int) -> int:
    """One seed for a combination of numbers, such as a seed and an epoch. It is the same in every process."""
    return hash(numbers) % 2**63
