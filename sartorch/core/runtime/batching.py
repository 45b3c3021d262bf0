"""The size of a batch on a GPU, which follows its free memory and is halved when that runs out."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from sartorch.errors import first_line

log = logging.getLogger(__name__)

T = TypeVar("T")

_BYTES_A_FACTOR = 512 << 20  # the most that the work on a CPU's batch takes, with room to spare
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
