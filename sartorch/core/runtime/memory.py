"""Memory: batches that follow a GPU's free memory, the host's budget for data, and handing freed pages back."""

import ctypes
import logging
import math
import mmap
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from sartorch.core.checks import is_plain
from sartorch.errors import first_line

log = logging.getLogger(__name__)

T = TypeVar("T")

_BYTES_A_FACTOR = 512 << 20  # the most that the work on a CPU's batch takes, with room to spare
_MANY_VALUES = 1 << 22  # NumPy asks for huge pages for large arrays alone
_ALIGNMENT = 64  # bytes, as torch has it; the rounding of a matrix product can depend on it
_MOST_GROWTH = 256 << 20  # bytes; with less, the same pages would be handed back and faulted in again for each item
_LARGEST_FACTOR = 64  # beyond it launches cost nothing more, and some CUDA kernels would overflow their 32-bit indices


def batch_factor(device: torch.device) -> int:
    """Return how many times larger a batch is on this device than on the CPU, where it is sized for the cache.

    On a GPU it is a power of two that follows the free memory. Compiled and exported code cannot ask for that, and
    takes the factor of a card with 4 GB free.
    """
    if device.type != "cuda":
        return 1
    if not torch.jit.is_scripting():  # noqa: SIM102 - TorchScript skips only a test that stands alone
        if not torch.compiler.is_compiling() and torch.cuda.is_initialized():
            fitting = max(1, _usable_bytes(device) // _BYTES_A_FACTOR)
            return min(_LARGEST_FACTOR, 1 << (fitting.bit_length() - 1))
    return 8


def _usable_bytes(gpu: torch.device) -> int:
    """Return the GPU's free memory, counting the blocks that torch keeps for reuse."""
    free, total = torch.cuda.mem_get_info(gpu)
    if torch.are_deterministic_algorithms_enabled():  # a batch's size can change its rounding
        return total // 2
    return free + torch.cuda.memory_reserved(gpu) - torch.cuda.memory_allocated(gpu)


def empty_output(like: Tensor, shape: list[int]) -> Tensor:
    """Return ``like.new_empty(shape)``. NumPy's memory has huge pages, and fills five times as fast as torch's."""
    if not torch.jit.is_scripting():  # noqa: SIM102 - as above
        if is_plain(like) and like.dtype == torch.float32 and math.prod(shape) >= _MANY_VALUES:
            size = math.prod(shape)
            block = torch.from_numpy(np.empty(size + _ALIGNMENT, np.float32))
            start = -block.data_ptr() % _ALIGNMENT // block.element_size()
            return block[start : start + size].view(shape)
    return like.new_empty(shape)


def halving_until_it_fits(work: Callable[..., T], size: int, *arguments: Any) -> T:
    """Return ``work(size, *arguments)``, trying again with half the size each time that the GPU's memory runs out."""
    while True:
        try:
            return work(size, *arguments)
        except torch.OutOfMemoryError as error:
            if size <= 1:
                raise
            log.debug("Halving a batch of %d: %s", size, first_line(error))
        size //= 2  # outside the handler, whose traceback holds the tensors of the attempt that failed


_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")  # of a container
_WHERE_UNKNOWN = 16 << 30


def memory_budget() -> int:
    """Return the bytes for one copy of a set of chips. A run holds several, so it is an eighth of the memory."""
    return min(_limits(), default=_WHERE_UNKNOWN) // 8


def _limits() -> list[int]:
    limits = []
    with suppress(AttributeError, ImportError, ValueError):  # Windows has neither
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_DATA, resource.RLIMIT_AS)]
    for file in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # it is missing, or says "max"
            limits.append(int(Path(file).read_text()))
    if megabytes := os.environ.get("SLURM_MEM_PER_NODE", "").strip():
        with suppress(ValueError):
            limits.append(int(megabytes) << 20)
    return [limit for limit in limits if limit > 0]


def return_freed_memory() -> None:
    """Hand glibc's free pages back to the system. Torch's aligned blocks often fail to fit its gaps again."""
    if sys.platform != "linux":
        return
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is not None:
        trim(0)


def without_growing(items: Iterable[T]) -> Iterator[T]:
    """Yield the same items, handing freed memory back before the first and whenever much more has built up."""
    limit = -1
    for item in items:
        if _resident_bytes() > limit:
            return_freed_memory()
            limit = max(limit, _resident_bytes() + _MOST_GROWTH)  # a lower one would not lower the peak
        yield item


def _resident_bytes() -> int:
    """Return the memory that this process holds, or 0 where the system does not tell."""
    try:
        _, resident_pages, *_ = Path("/proc/self/statm").read_text().split()
    except OSError:
        return 0
    return int(resident_pages) * mmap.PAGESIZE
