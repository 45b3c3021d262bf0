"""This process's place on the machine: among a sweep's jobs, or among torchrun's workers."""

import atexit
import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
import torch.distributed as dist

from sartorch.core import distributed
from sartorch.core.devices import resolve_device

T = TypeVar("T")


def keep_freed_memory() -> None:
    """Have glibc reuse blocks of up to 32 MB. It would hand each back, and the next chunk would fault it in again."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(-3, 32 << 20)  # M_MMAP_THRESHOLD
        mallopt(-1, 256 << 20)  # M_TRIM_THRESHOLD


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def threads_at_most(count: int) -> Iterator[None]:
    """Limit torch's threads, and those of the BLAS under NumPy and scikit-learn."""
    from threadpoolctl import threadpool_limits

    before = torch.get_num_threads()
    torch.set_num_threads(min(before, count))
    try:
        with threadpool_limits(min(before, count)):
            yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def worker(device: str, job: int = 0) -> Iterator[torch.device]:
    """This process's device, inside torchrun's process group if torchrun started it."""
    grouped = "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1
    chosen = resolve_device(device, int(os.environ["LOCAL_RANK"]) if grouped else job)
    if chosen.type == "cuda":
        torch.cuda.set_device(chosen)
    if grouped and not dist.is_initialized():  # it stays up for the next job of a sweep
        dist.init_process_group("cpu:gloo,cuda:nccl" if chosen.type == "cuda" else "gloo")
        atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
    with distributed.replicated():
        yield chosen


def is_first() -> bool:
    """Whether this is the process that writes the results."""
    return distributed.place()[0] == 0


def from_all(value: T) -> list[T]:
    """Every process's ``value``, in the order of their ranks."""
    values = [value] * distributed.place()[1]
    if len(values) > 1:
        dist.all_gather_object(values, value)
    return values
