"""Giving each core tiles, strips or chunks of its own.

Torch shares each operation among its threads, which then wait for one another. On a strip that fits the cache an
operation takes some tens of microseconds, and the waiting can cost as much.
"""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController
from torch import nn

T = TypeVar("T")
R = TypeVar("R")

_MOST_LARGE_ITEMS = 4  # such as tiles, that are worked on at once; more would take too much memory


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
    return not any(map(_runs_users_code, module.modules()))


def _runs_users_code(module: nn.Module) -> bool:
    package = type(module).__module__.partition(".")[0]
    return package not in ("sartorch", "torch") or bool(module._forward_hooks or module._forward_pre_hooks)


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
