"""Sharing the machine's cores with other jobs."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_share(launcher: Mapping[str, Any]) -> int:
    """How many threads a job may use beside the others that this launcher runs at once."""
    if "n_jobs" in launcher:  # joblib
        jobs = launcher["n_jobs"] or 1
        if jobs < 0:  # -1 asks for a job on every core, -2 on all but one, and so on
            jobs = max(1, cores() + 1 + jobs)
        return max(1, cores() // jobs)
    if "cpus_per_task" in launcher:  # submitit; its local executor starts every job at once
        return int(launcher["cpus_per_task"] or 1)
    return cores()


@contextmanager
def threads_at_most(count: int) -> Iterator[None]:
    """Limit torch's threads, and those of the BLAS under NumPy and scikit-learn."""
    from threadpoolctl import threadpool_limits

    before = torch.get_num_threads()
    limit = min(before, count)
    torch.set_num_threads(limit)
    try:
        with threadpool_limits(limit):
            yield
    finally:
        torch.set_num_threads(before)
