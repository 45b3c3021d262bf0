"""Summing statistics over the processes of a ``torch.distributed`` group."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch.distributed as dist
from torch import Tensor

_replicated = ContextVar("replicated", default=False)


def place() -> tuple[int, int]:
    """This process's rank and the number of processes; ``(0, 1)`` without a group."""
    return (dist.get_rank(), dist.get_world_size()) if dist.is_available() and dist.is_initialized() else (0, 1)


def total(values: Tensor) -> Tensor:
    """``values`` summed over the processes, in place."""
    if place()[1] > 1:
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
    """The rows that this process adds to a ``total``."""
    rank, processes = place()
    return x.tensor_split(processes)[rank] if _replicated.get() else x


def mean_of(x: Tensor) -> tuple[Tensor, int]:
    """The mean of all processes' rows, in float64, and their number."""
    count = int(total(x.new_full((), len(x)).double()))
    sums = sum((chunk.sum(0).double() for chunk in x.split(256)), x.new_zeros(x.shape[1:]).double())
    return total(sums) / count, count
