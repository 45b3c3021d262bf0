"""Summing statistics over the processes of a ``torch.distributed`` group."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch.distributed as dist
from torch import Tensor

from sartorch.core.runtime.batching import batch_factor

_replicated = ContextVar("replicated", default=False)


class Place(NamedTuple):
    """Where a process stands in its group."""

    rank: int
    processes: int


def place() -> Place:
    """This process's rank and the number of processes; ``(0, 1)`` without a group."""
    if dist.is_available() and dist.is_initialized():
        return Place(dist.get_rank(), dist.get_world_size())
    return Place(rank=0, processes=1)


def total(values: Tensor) -> Tensor:
    """All-reduce: ``values`` summed over the processes, in place."""
    if place().processes > 1:
        dist.all_reduce(values)
    return values


@contextmanager
def replicated() -> Iterator[None]:
    """Say that every process holds all the samples, so that each should sum only its share of them."""
    token = _replicated.set(True)
    try:
        yield
    finally:
        _replicated.reset(token)


def own_share(x: Tensor) -> Tensor:
    """This process's shard: the rows that it adds to a ``total``."""
    rank, processes = place()
    return x.tensor_split(processes)[rank] if _replicated.get() else x


def total_rows(x: Tensor) -> Tensor:
    """How many rows the processes hold together, as a float64 scalar."""
    return total(x.new_full((), len(x)).double())


def mean_of(x: Tensor) -> tuple[Tensor, int]:
    """The mean of all processes' rows, in float64, and their number."""
    count = int(total_rows(x))
    sums = x.new_zeros(x.shape[1:]).double()
    for chunk in x.split(256 * batch_factor(x.device)):  # few enough rows to lose little when summed in their own type
        sums = sums + chunk.sum(0).double()
    return total(sums) / count, count
