"""This process's threads: how many torch may use, reading ahead on one more, and giving each core work of its own.

Torch shares each operation among its threads, which then wait for one another. On a strip that fits the cache an
operation takes some tens of microseconds, and the waiting can cost as much. ``map_on_workers`` avoids that.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController, threadpool_limits
from torch import nn

T = TypeVar("T")
R = TypeVar("R")

_END: Any = object()
_MOST_LARGE_ITEMS = 4  # such as tiles, that are worked on at once; more would take too much memory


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
    before = torch.get_num_threads()
    limit = min(before, count)
    torch.set_num_threads(limit)
    try:
        with threadpool_limits(limit):
            yield
    finally:
        torch.set_num_threads(before)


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


def worker_count() -> int:
    """Return how many items ``map_on_workers`` would work on at once if it were called here."""
    count = torch.get_num_threads()
    return count if count <= _MOST_LARGE_ITEMS and threading.current_thread() is threading.main_thread() else 1


def map_on_workers(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Work on each item in one thread, without gradients. The next is made here meanwhile, and no more are held."""
    count = worker_count()
    if count == 1:
        return list(map(work, items))
    inference = torch.is_inference_mode_enabled()  # each thread has modes of its own

    def in_these_modes(item: T) -> R:
        with torch.inference_mode(inference), torch.no_grad():
            return work(item)

    pool = _workers(os.getpid(), count)
    futures: list[Future[R]] = []
    running: set[Future[R]] = set()
    torch.set_num_threads(1)
    try:
        with numpy_on_one_thread():
            for item in items:
                futures.append(pool.submit(in_these_modes, item))
                running.add(futures[-1])
                del item
                if len(running) == count:
                    finished, running = wait(running, return_when=FIRST_COMPLETED)
                    for each in finished:
                        each.result()
            return [each.result() for each in futures]
    finally:
        torch.set_num_threads(count)


def numpy_on_one_thread() -> AbstractContextManager[Any]:
    """Keep NumPy's BLAS from using threads of its own during the block. They would spin on torch's cores after it."""
    return _blas_libraries().limit(limits=1)


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def is_own(module: nn.Module) -> bool:
    """Tell whether a module is all sartorch's and torch's, with no hook. Other code may count on the order of calls."""
    return all(
        type(part).__module__.partition(".")[0] in ("sartorch", "torch")
        and not (part._forward_hooks or part._forward_pre_hooks)
        for part in module.modules()
    )


@cache
def _workers(process: int, count: int) -> ThreadPoolExecutor:
    """Start threads in which torch uses no others. A forked ``process`` lacks its parent's, and so gets new ones."""
    all_started = threading.Barrier(count)

    def keep_to_one_thread(_: int) -> None:
        torch.get_num_threads()  # a thread's first call takes the process's number, and would undo the next line
        torch.set_num_threads(1)
        all_started.wait()

    pool = ThreadPoolExecutor(count, "sartorch")
    try:
        list(pool.map(keep_to_one_thread, range(count)))
    finally:
        all_started.abort()  # after an interruption, none is left waiting
        torch.set_num_threads(count)  # the workers also set the number that new threads start with
    return pool
