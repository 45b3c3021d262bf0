"""This process's threads: how many torch may use, and reading ahead on one more."""

import os
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any, TypeVar

import torch


def cores() -> int:
    """Return how many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_share(launcher: Mapping[str, Any]) -> int:
    """Return how many threads a job may use beside the others that this launcher runs at once."""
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


T = TypeVar("T")
_END: Any = object()


def ahead(items: Iterable[T], depth: int = 1) -> Generator[T, None, None]:
    """Yield the same items, making up to ``depth`` of them before they are asked for. An error comes in its turn.

    Torch's modes, such as ``no_grad``, do not reach that thread. Once this is closed, nothing more is made.
    """
    iterator = iter(items)
    context = copy_context()
    thread = ThreadPoolExecutor(1, "sartorch-ahead")

    def order() -> Future[T]:
        return thread.submit(context.run, lambda: next(iterator, _END))

    try:
        ordered = deque(order() for _ in range(depth))
        while (item := ordered.popleft().result()) is not _END:
            ordered.append(order())
            yield item
    finally:
        thread.shutdown(cancel_futures=True)
