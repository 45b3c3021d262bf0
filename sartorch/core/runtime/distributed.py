"""Work among the processes of a ``torch.distributed`` group: their places, their devices, their sums and their end."""

import atexit
import gc
import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from sartorch.core.runtime.devices import resolve_device
from sartorch.errors import InputError

T = TypeVar("T")
_replicated = ContextVar("replicated", default=False)


class Place(NamedTuple):
    """Where a process stands in its group."""

    rank: int
    processes: int


def place() -> Place:
    """Return this process's rank and the number of processes, which are 0 and 1 without a group."""
    if dist.is_available() and dist.is_initialized():
        return Place(dist.get_rank(), dist.get_world_size())
    return Place(rank=0, processes=1)


def total(values: Tensor) -> Tensor:
    """Sum ``values`` over the processes, in place, by an all-reduce."""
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
    """Return this process's shard, which is the rows that it adds to a ``total``."""
    rank, processes = place()
    return x.tensor_split(processes)[rank] if _replicated.get() else x


@contextmanager
def worker(device: str, job: int = 0, gpus_each: int = 1, sharing: bool = True) -> Iterator[torch.device]:
    """Yield this process's device, inside torchrun's process group if torchrun started it.

    Workers take the GPUs in turn: torchrun's by their rank on this machine, and a sweep's by their ``job`` number,
    ``gpus_each`` at a time. Without ``sharing``, each of torchrun's needs one of its own.
    """
    grouped = "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1
    if not grouped:
        chosen = resolve_device(device, job, gpus_each)
    elif sharing:
        chosen = resolve_device(device, int(os.environ["LOCAL_RANK"]))
    else:
        chosen = _own_device(device)
    if chosen.type == "cuda":
        torch.cuda.set_device(chosen)
    if grouped and not dist.is_initialized():  # it stays up for the next job of a sweep
        leave_group_at_exit()
        dist.init_process_group("cpu:gloo,cuda:nccl" if chosen.type == "cuda" else "gloo")
    with replicated():
        yield chosen


def _own_device(name: str) -> torch.device:
    """Return the device of one of torchrun's workers: the CPU, or the GPU that is its rank after the named one."""
    rank = int(os.environ["LOCAL_RANK"])
    workers = int(os.environ.get("LOCAL_WORLD_SIZE", rank + 1))
    chosen = resolve_device(name, rank)
    if chosen.type != "cuda":
        return chosen
    first = chosen.index if ":" in name else 0
    free = torch.cuda.device_count() - first
    if workers > free:
        raise InputError(
            f"torchrun started {workers} workers here, and torch sees {free} GPUs from cuda:{first} on. Training needs "
            f"one for each: give --nproc-per-node {free}, or device=cpu."
        )
    return resolve_device(f"cuda:{first + rank}")


def is_first() -> bool:
    """Tell whether this is the process that writes the results."""
    return place().rank == 0


def from_all(value: T, group: Any = None) -> list[T]:
    """Gather every process's ``value``, in the order of their ranks."""
    values = [value] * place().processes
    if len(values) > 1:
        dist.all_gather_object(values, value, group)
    return values


def from_all_in_time() -> Callable[[T], list[T]]:
    """Return a ``from_all`` for later, which waits however far apart the processes come. All must call this now."""
    if place().processes == 1:
        return from_all
    # torchrun ends all workers if one dies, so no wait is in vain.
    group: Any = dist.new_group(backend="gloo", timeout=timedelta(days=365))

    def gather(value: T) -> list[T]:
        values = from_all(value, group)
        dist.destroy_process_group(group)
        return values

    return gather


def wait_for_all() -> None:
    """Return once every process has come this far."""
    from_all(None)


def leave_group_at_exit() -> None:
    """Have the default group gone before the interpreter is. Call this before the group is started.

    A thread of gloo's that lets go of its last tensor while the interpreter shuts down aborts the process, whose work
    is by then done. The threads end only when the group is destroyed and nothing refers to it any more.
    """
    # Imported later, as Lightning does, this module would keep the group for good in its functions' default arguments.
    importlib.import_module("torch.distributed.nn.functional")
    atexit.register(_leave_group)


def _leave_group() -> None:
    gc.collect()  # a DDP wrapper that waits for the collector still refers to the group
    if dist.is_initialized():
        dist.destroy_process_group()
