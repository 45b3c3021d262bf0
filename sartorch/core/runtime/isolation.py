"""Running jobs in other processes, so that one that crashes, hangs or corrupts a GPU's context costs only itself."""

import math
import multiprocessing
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any, NamedTuple, Self

from sartorch.errors import InputError

DONE, REFUSED, FAILED, TIMED_OUT, NOT_RUN = "done", "refused", "failed", "timed out", "not run"


class Job(NamedTuple):
    """A piece of work. It and its result must be picklable."""

    name: str
    work: Callable[[], Any]
    seconds: float  #: after which it is killed


class Result(NamedTuple):
    """How a job ended."""

    name: str
    status: str  #: ``DONE``; ``REFUSED`` after an ``InputError``; ``FAILED``, ``TIMED_OUT`` or ``NOT_RUN``
    value: Any  #: what it returned, or else the reason as text
    seconds: float


class Worker:
    """A process that runs one job after another, and is replaced after any that goes wrong.

    It is kept between jobs because importing torch and starting CUDA take seconds. It ends with the ``with`` block.
    """

    def __init__(self) -> None:
        self._process: Any = None
        self._is_closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        self._is_closed = True
        if error is None and self._process is not None:  # it is idle, and may tidy up after itself
            self._connection.close()
            self._process.join(10)
        self._kill()

    def run(self, job: Job, deadline: float = math.inf) -> Result:
        """Run a job until its own limit, or until ``deadline`` on the clock of ``time.monotonic``."""
        start = time.monotonic()
        limit = min(job.seconds, deadline - start)
        if limit <= 0 or self._is_closed:
            return Result(job.name, NOT_RUN, "No time was left for it.", 0.0)
        process = self._process or self._start()
        try:
            self._connection.send(job.work)
            is_answered = self._connection.poll(limit)
            status, value = self._connection.recv() if is_answered else (TIMED_OUT, f"It ran for {limit:.0f} s.")
        except (EOFError, ConnectionError):
            process.join()
            status, value = FAILED, f"Its process died with the status {process.exitcode}."
        if status not in (DONE, REFUSED):
            self._kill()
        return Result(job.name, status, value, time.monotonic() - start)

    def _start(self) -> Any:
        context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
        self._connection, theirs = context.Pipe()
        process = context.Process(target=_serve, args=[theirs])
        process.start()
        theirs.close()
        self._process = process
        return process

    def _kill(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            process.join()


def side_by_side(jobs: Iterable[Job], workers: list[Worker], deadline: float = math.inf) -> Iterator[Result]:
    """Give each job to the next worker that is free, and yield each result as soon as it is there."""
    free: SimpleQueue[Worker] = SimpleQueue()
    for worker in workers:
        free.put(worker)

    def run(job: Job) -> Result:
        worker = free.get()
        try:
            return worker.run(job, deadline)
        finally:
            free.put(worker)

    threads = ThreadPoolExecutor(len(workers))
    try:
        yield from (future.result() for future in as_completed([threads.submit(run, job) for job in jobs]))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)  # a job that still runs ends with its worker


def _serve(connection: Connection) -> None:
    with suppress(EOFError, ConnectionError, KeyboardInterrupt):  # the parent has gone, or is told too
        while True:
            connection.send(_outcome(connection.recv()))


def _outcome(work: Callable[[], Any]) -> tuple[str, Any]:
    try:
        return DONE, work()
    except InputError as error:
        return REFUSED, str(error)
    except Exception:  # whatever it is, the other jobs are still tried
        return FAILED, traceback.format_exc()
