"""Making training batches in ``DataLoader`` workers, while the network trains on the last."""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch.utils.data import DataLoader, Dataset

from sartorch.core.runtime.devices import generator
from sartorch.core.runtime.threads import cores

T = TypeVar("T")
_MOST_WORKERS = 4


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
    return min(_MOST_WORKERS, own_cores // 8 if device.type == "cpu" else max(1, own_cores - 1))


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
