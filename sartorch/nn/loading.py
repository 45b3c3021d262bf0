"""Making training batches in ``DataLoader`` workers, while the network trains on the last."""

import multiprocessing
import random
import signal
import sys
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from sartorch.core.runtime.devices import generator
from sartorch.core.runtime.threads import cores
from sartorch.nn.objective import Objective, Share

T = TypeVar("T")
_MOST_BESIDE_A_CPU = 4  # workers
_MOST_FOR_A_GPU = 12  # which takes a batch several times as fast as a worker makes one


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


@dataclass
class _Batches(Dataset[T], Generic[T]):
    make: Callable[[torch.Generator], T]
    seeds: Sequence[int]

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, index: int) -> T:
        return self.make(generator(self.seeds[index]))


def worker_count(device: torch.device, processes: int) -> int:
    """None where they would take the cores that train, or could not be forked: a script need not guard its main."""
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return 0
    own_cores = cores() // processes
    if device.type == "cpu":
        return min(_MOST_BESIDE_A_CPU, own_cores // 8)
    return min(_MOST_FOR_A_GPU, max(1, own_cores - 2))  # one core launches the GPU's work, and one pins the batches


def made_ahead(make: Callable[[torch.Generator], T], seeds: Sequence[int], workers: int, pin: bool) -> Iterator[T]:
    """What ``make`` gives with a generator of each seed, in order. The workers end when this is let go of."""
    loader = DataLoader(
        _Batches(make, seeds),
        batch_size=None,
        num_workers=workers,
        pin_memory=pin,
        multiprocessing_context="fork",
        worker_init_fn=_leave_signals_to_the_parent,
        generator=generator(0),  # or it would draw from the global one
    )
    return iter(loader)


def _leave_signals_to_the_parent(worker: int) -> None:
    """A scheduler signals the whole job, and the training stops only once its step is done."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
