"""This process's place among torchrun's workers, and the device that falls to it."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from sartorch.core.runtime import distributed
from sartorch.core.runtime.devices import resolve_device
from sartorch.core.runtime.group_exit import leave_group_at_exit
from sartorch.errors import InputError

T = TypeVar("T")


@contextmanager
def worker(device: str, job: int = 0, gpus_each: int = 1, sharing: bool = True) -> Iterator[torch.device]:
    """This process's device, inside torchrun's process group if torchrun started it.

    Workers take the GPUs in turn: torchrun's by their rank on this machine, and a sweep's by their ``job`` number,
    ``gpus_each`` at a time. Without ``sharing``, each of torchrun's needs one of its own.
    """
    grouped = _started_by_torchrun()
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
    with distributed.replicated():
        yield chosen


def _own_device(name: str) -> torch.device:
    """For one of torchrun's workers: the CPU, or the GPU as far after the named one as its rank says."""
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
    """Whether this is the process that writes the results."""
    rank, _ = distributed.place()
    return rank == 0


def from_all(value: T) -> list[T]:
    """All-gather: every process's ``value``, in the order of their ranks."""
    _, processes = distributed.place()
    values = [value] * processes
    if processes > 1:
        dist.all_gather_object(values, value)
    return values


def from_all_in_time() -> Callable[[T], list[T]]:
    """A ``from_all`` for later, which waits however far apart the processes come to it. All must call this now."""
    _, processes = distributed.place()
    if processes == 1:
        return from_all
    # torchrun ends all workers if one dies, so no wait is in vain.
    group: Any = dist.new_group(backend="gloo", timeout=timedelta(days=365))

    def gather(value: T) -> list[T]:
        values = [value] * processes
        dist.all_gather_object(values, value, group)
        dist.destroy_process_group(group)
        return values

    return gather


def wait_for_all() -> None:
    """A barrier: return once every process has come this far."""
    from_all(None)


def _started_by_torchrun() -> bool:
    """Whether torchrun started this process, and others beside it."""
    return "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1
