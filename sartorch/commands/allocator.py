"""Tuning the C allocator. It affects the whole process, so only the command's own processes do it."""

import ctypes
import sys

# The options of mallopt, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3


def keep_freed_memory() -> None:
    """Have glibc reuse blocks of up to 32 MB. It would hand each back, and the next chunk would fault it in again."""
    if sys.platform != "linux":
        return
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)  # bytes: the most that mallopt(3) documents for 64-bit systems
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)  # free bytes at the top of the heap, before any go back to the system
        mallopt(_M_TOP_PAD, 64 << 20)  # the size of a worker thread's heaps, which are otherwise unmapped once empty
