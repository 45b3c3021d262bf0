"""Ending a process group's threads before Python ends.

A thread of gloo's that lets go of its last tensor while the interpreter shuts down aborts the process, whose work is
by then done. The threads end only when the group is destroyed and nothing refers to it any more.
"""

import atexit
import gc
import importlib

import torch.distributed as dist


def leave_group_at_exit() -> None:
    """Have the default group gone before the interpreter is. Call this before the group is started."""
    # Imported later, as Lightning does, this module would keep the group for good in its functions' default arguments.
    importlib.import_module("torch.distributed.nn.functional")
    atexit.register(_leave_group)


def _leave_group() -> None:
    gc.collect()  # a DDP wrapper that waits for the collector still refers to the group
    if dist.is_initialized():
        dist.destroy_process_group()
