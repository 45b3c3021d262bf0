"""Leaving alone the cores that other programs are using. It must not import torch: it measures while torch loads.

Torch's threads wait for one another after every operation, so one that has to share its core holds all of them up.
"""

import logging
import os
import time
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import NamedTuple

log = logging.getLogger(__name__)

_STATISTICS = Path("/proc/stat")
_USERS_CHOICE = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")


class _Reading(NamedTuple):
    """Two clocks, in seconds."""

    wall: float
    others: float  # what other programs have spent on the cores that this one may use


_last: list[_Reading] = []  # the one reading that the next is compared with


def start_watching() -> None:
    """Begin to measure what other programs use."""
    _last[:] = [_read()] if _STATISTICS.exists() else []


def on_free_cores() -> AbstractContextManager[None]:
    """Use no more threads than cores have been free since the last look, unless the user has set their number."""
    if not _last or any(os.environ.get(name) for name in _USERS_CHOICE):
        return nullcontext()
    [before] = _last
    now = _read()
    if now.wall - before.wall < 0.25:  # seconds; the kernel counts in hundredths, so a shorter look tells little
        return nullcontext()
    _last[:] = [now]
    import torch

    from sartorch.core.runtime.threads import cores, threads_at_most

    taken = round((now.others - before.others) / (now.wall - before.wall))
    free = max(1, cores() - taken)
    if free >= torch.get_num_threads():
        return nullcontext()
    log.info("Other programs keep %d of %d cores busy, so this takes %d.", taken, cores(), free)
    return threads_at_most(free)


def _read() -> _Reading:
    allowed = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    ticks = 0
    for line in _STATISTICS.read_text().splitlines():
        name, *counts = line.split()
        if name in allowed:
            user, _nice, system, *_ = counts  # a program with a lowered priority gives way by itself
            ticks += int(user) + int(system)
    own = os.times()
    own_seconds = own.user + own.system + own.children_user + own.children_system
    return _Reading(time.monotonic(), ticks / os.sysconf("SC_CLK_TCK") - own_seconds)
